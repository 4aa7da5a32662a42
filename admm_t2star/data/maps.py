"""The one type that every reconstruction returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from admm_t2star.data.findings import Finding, messages


class RegionDecay(NamedTuple):
    """The mean magnitude of a region, in the units of the input.

    Attributes:
        echoes: `(echo,)`, as measured or reconstructed.
        fit: As fitted, at points that are evenly spaced from the first to the last TE.
    """

    echoes: np.ndarray
    fit: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Maps:
    """Quantitative maps, all of one spatial shape, finite, and zero outside `support`.

    Attributes:
        r2star: The rate of decay in 1/s.
        s0: Signal at TE = 0, in the units of the input.
        s0_by_weighting: In a multi-parameter protocol, the S0 of each weighting, by its label.
        field_hz: Off-resonance in Hz, unwrapped in space; None for a fit of magnitudes.
        residual: Norm of the residual of the signal model over the norm of the echoes.
        support: Bool, the voxels that were reconstructed.
        echo_times: `(echo,)` seconds.
        echoes: `(echo, ...)` complex images in the units of the input, if asked for.
        uncertainty: Half-width in 1/s of a 90% interval for R2*; None if the method has none.
        tissue: Bool, the voxels whose R2* means something: the support less air and signal voids.
        fat_fraction: F / (W + F) in percent. It is not clipped, so noise takes it a little beyond
            0 and 100. Like the next four, it is None unless water and fat were separated.
        fat_fraction_uncertainty: Half-width in percent of its 90% interval, if the method has one.
        water: W at TE = 0, in the units of the input. `s0` is W + F.
        fat: F at TE = 0, in the units of the input.
        ambiguous: Bool, the regions in which water and fat may be swapped.
        parameters: The further maps of any other signal model, by name and in its own units.
        affine: `(4, 4)`, voxel indices to RAS millimetres; None if unknown.
        voxel_size: Millimetres; None if unknown.
        converged: Whether exact mode met its tolerance in every slice; None in unrolled mode.
        history: Objective and residuals by name, per iteration, of one representative slice.
        decay_samples: A row for each of a few tissue voxels: R2*, S0, then its echo magnitudes.
        decay_fits: Unless the model is one exponential, its magnitude in each of those voxels, by
            a description of the voxel. The points are evenly spaced from the first to the last TE.
        region_decays: With `--regions`, the decay of each region that was mapped, by its label.
        failed_slices: The reason, by slice index, for each slice that could not be solved.
        findings: Every warning and note, with its code and the slices that it concerns.
        warnings: The findings to read before trusting the maps, as lines of text.
        notes: The findings that cast no doubt, such as why there is no uncertainty, as text.
        provenance: Method, weights, options and overrides, as JSON values.
    """

    r2star: np.ndarray
    s0: np.ndarray
    field_hz: np.ndarray | None
    residual: np.ndarray
    support: np.ndarray
    echo_times: np.ndarray
    echoes: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    tissue: np.ndarray | None = None
    s0_by_weighting: dict[str, np.ndarray] = field(default_factory=dict)
    fat_fraction: np.ndarray | None = None
    fat_fraction_uncertainty: np.ndarray | None = None
    water: np.ndarray | None = None
    fat: np.ndarray | None = None
    ambiguous: np.ndarray | None = None
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    affine: np.ndarray | None = None
    voxel_size: tuple[float, float, float] | None = None
    converged: bool | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    decay_samples: np.ndarray | None = None
    decay_fits: dict[str, np.ndarray] = field(default_factory=dict)
    region_decays: dict[int, RegionDecay] = field(default_factory=dict)
    failed_slices: dict[int, str] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def t2star(self) -> np.ndarray:
        """Seconds, capped at 1 where there is next to no decay."""
        return np.where(self.support, 1 / np.maximum(self.r2star, 1), 0).astype(np.float32)


def with_findings(maps: Maps, findings: Sequence[Finding]) -> Maps:
    """The maps with these findings, and with the `warnings` and `notes` that spell them out."""
    warnings, notes = messages(findings), messages(findings, "note")
    return replace(maps, findings=tuple(findings), warnings=warnings, notes=notes)
