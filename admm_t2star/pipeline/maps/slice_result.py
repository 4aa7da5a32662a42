"""One solved slice as plain values, which can travel from a worker and be stored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.solvers.problem import Solution

_CURVE_POINTS = 120
# The key in `details` of `checks.misfit.line_misfit`. Slices of earlier releases lack it.
LINE_MISFIT = "line_misfit"


@dataclass(frozen=True)
class SliceResult:
    """One solved slice. Partial runs store the fields by their order, so add only at the end.

    Attributes:
        images: `(y, z)` arrays by their names in the table of output maps, and `echoes` if
            kept; in the survey's scale.
        history: Objective and residuals per iteration.
        converged: None in unrolled mode.
        decays: For a few tissue voxels, R2*, S0 and the echo magnitudes.
        unexplained: The share of the data's energy that neither the echoes nor noise account for.
        echo_levels: The magnitude of each echo, summed over tissue.
        misfit: The energy of the k-space misfit over that of the noise; NaN if unknown.
        fits: The fitted curves of those voxels, as in `Maps.decay_fits`.
        details: What the `SignalMapping` and the checks need to finish the volume, as JSON values.
    """

    images: dict[str, np.ndarray]
    history: dict[str, list[float]]
    converged: bool | None
    decays: list[list[float]]
    unexplained: float = 0.0
    echo_levels: list[float] = field(default_factory=list)
    misfit: float = math.nan
    fits: dict[str, list[float]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


def slice_result(solution: Solution, gain: Tensor, noise: float, keep_echoes: bool) -> SliceResult:
    """A one-slice solution with its signal divided by `gain`, and zero where that is zero."""
    first_echo = solution.echoes[0, 0].abs()
    # Extrapolating pure noise back to TE = 0 would put the brightest voxels of S0 in the air.
    s0 = torch.where(first_echo > 3 * noise, solution.s0[0], solution.s0[0].minimum(first_echo))
    images = {
        "r2star": solution.r2star[0].clamp(min=0),
        "s0": s0 / gain,
        "field_hz": solution.field_hz[0],
        "residual": solution.residual[0],
    }
    if solution.uncertainty is not None:
        images["uncertainty"] = solution.uncertainty[0]
    if keep_echoes:
        images["echoes"] = solution.echoes[0] / gain
    arrays = on_support(images, gain) | {"support": (gain > 0).cpu().numpy()}
    tissue = bright_tissue(solution, gain)
    levels = solution.echoes[0, :, tissue].abs().sum(1).tolist()
    decays = _decays_at(solution, gain, typical_voxels(solution, gain, tissue))
    return SliceResult(arrays, solution.history, solution.converged, decays, echo_levels=levels)


def on_support(images: Mapping[str, Tensor], gain: Tensor) -> dict[str, np.ndarray]:
    """Images `(..., y, z)` as arrays that are zero where `gain` is."""
    images = {name: torch.where(gain > 0, image, 0) for name, image in images.items()}
    if not all(image.isfinite().all() for image in images.values()):
        raise FloatingPointError("the solver diverged; try weights nearer the defaults")
    return {name: image.numpy(force=True) for name, image in images.items()}


def bright_tissue(solution: Solution, gain: Tensor) -> Tensor:
    """Bool `(y, z)`, where the first echo is above a quarter of its largest value."""
    first_echo = solution.echoes[0, 0].abs() * (gain > 0)
    return first_echo > first_echo.max() / 4


def typical_voxels(solution: Solution, gain: Tensor, tissue: Tensor | None = None) -> Tensor:
    """The flat indices of the voxels at the 10th, 50th and 90th percentile of R2* in tissue."""
    tissue = bright_tissue(solution, gain) if tissue is None else tissue
    order = tissue.flatten().nonzero()[:, 0][solution.r2star[0, tissue].argsort()]
    return order[[len(order) * tenths // 10 for tenths in (1, 5, 9) if len(order)]]


def curve_times(echo_times: np.ndarray) -> np.ndarray:
    """Times in seconds from the first echo to the last, close enough to draw a smooth curve."""
    return np.linspace(echo_times[0], echo_times[-1], _CURVE_POINTS)


def with_curves(
    result: SliceResult,
    solution: Solution,
    gain: Tensor,
    voxels: Tensor,
    labels: list[str],
    curves: list[list[float]],
) -> SliceResult:
    """With the echoes of these voxels and their fitted curves. A number keeps the labels apart."""
    fits = {f"{n}: {x}": curve for n, (x, curve) in enumerate(zip(labels, curves, strict=True), 1)}
    return replace(result, decays=_decays_at(solution, gain, voxels), fits=fits)


def _decays_at(solution: Solution, gain: Tensor, voxels: Tensor) -> list[list[float]]:
    """The `decays` of a `SliceResult`, for flat indices into the slice."""
    r2star, s0, echoes, gains = (
        x.flatten(1)[:, voxels]
        for x in (solution.r2star, solution.s0, solution.echoes[0], gain[None])
    )
    return torch.cat([r2star, s0 / gains, echoes.abs() / gains]).T.tolist()
