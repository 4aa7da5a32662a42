"""What `evaluate` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from admm_t2star.data.findings import Finding, messages
from admm_t2star.data.scan import Geometry


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One method under one mask, scored against the reference.

    Attributes:
        rate: The fraction of the scan's samples that was kept.
        method: As in `reconstruct`.
        weights: "shipped", "default" for an exact method's own, or the end of the file's path.
        mask: The kind of mask that was drawn, or the name of the one given.
        error: The mean of |R2* − reference| / reference over the scored voxels.
        nrmse: ‖R2* − reference‖ / ‖reference‖ over those voxels.
        ssim: Their mean structural similarity, with the reference's 99th percentile as the range.
        bias: Their mean R2* over that of the reference, less 1.
        coverage: The share of them whose interval holds the reference; None without an interval.
        noise_error: The error that a noise-free map would have, as the reference is noisy.
        noise_share: The most of the squared error that this noise explains; a map that has kept
            some of the same noise owes less to it. Both are None for a non-Cartesian scan.
        uncertainty: The median half-width of the interval, in 1/s.
        misfit: The energy of the k-space misfit over that of the noise.
        trained_on_scan: Whether the weights were tuned on this very scan, which flatters them.
        warnings: The warnings that `reconstruct` would have given, as text.
        findings: Its warnings and notes, with their codes.
        r2star: `(slice, y, z)` in 1/s, like `Evaluation.reference`.
        regional_means: R2* in 1/s, by label.
        failed_slices: The reason for each slice that could not be solved, and is scored as 0.
        fat_fraction_error: The mean of |fat fraction − reference| over the scored voxels, in
            percentage points; None unless water and fat were separated.
    """

    rate: float
    method: str
    weights: str
    mask: str
    error: float
    nrmse: float
    ssim: float
    bias: float
    coverage: float | None
    noise_error: float | None
    noise_share: float | None
    uncertainty: float | None
    misfit: float | None
    trained_on_scan: bool
    warnings: tuple[str, ...]
    r2star: np.ndarray = field(repr=False)
    regional_means: dict[int, float]
    failed_slices: dict[int, str]
    fat_fraction_error: float | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def solver(self) -> str:
        """The method, with its weights unless they are its usual ones."""
        return _solver(self.method, self.weights)

    @property
    def name(self) -> str:
        return run_name(self.method, self.weights, self.rate, self.mask)


def run_name(method: str, weights: str, rate: float, mask: str) -> str:
    return f"{_solver(method, weights)} at {100 * rate:.3g}% ({mask})"


def _solver(method: str, weights: str) -> str:
    return method if weights in ("shipped", "default") else f"{method} with {weights}"


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """Trials on some slices of a fully sampled scan.

    Attributes:
        trials: In order of rate.
        slices: The indices of the slices that were tried.
        reference: `(slice, y, z)`: their R2* in 1/s from all samples, on the grid that is solved.
        region: Bool, of that shape: the voxels that are scored.
        regional_means: The reference's R2* by label.
        regional_voxels: How many voxels each of those means holds.
        geometry: Where the scan's slices lie.
        warnings: What casts doubt on the comparison itself, as text.
        findings: The same, with their codes.
        provenance: The options, as JSON values.
    """

    trials: tuple[Trial, ...]
    slices: tuple[int, ...]
    reference: np.ndarray = field(repr=False)
    region: np.ndarray = field(repr=False)
    regional_means: dict[int, float]
    regional_voxels: dict[int, int]
    geometry: Geometry = field(repr=False)
    warnings: tuple[str, ...]
    provenance: dict[str, Any]
    findings: tuple[Finding, ...] = ()

    def without_maps(self) -> "Evaluation":
        """A copy whose arrays hold no slice, and so take no memory."""
        none = self.reference[:0].copy()
        trials = tuple(replace(trial, r2star=none) for trial in self.trials)
        return replace(self, trials=trials, reference=none, region=none.astype(bool))


@dataclass(frozen=True, kw_only=True)
class CohortEvaluation:
    """The same trials on each of several scans.

    Attributes:
        scans: Each scan's `Evaluation` by its name, without the maps, which would fill the memory.
        summary: The rows of summary.csv: for each run, its scores' mean and spread over subjects.
        failed: The reason for each scan that could not be evaluated.
        findings: What casts doubt on the summary, with the scans concerned.
    """

    scans: dict[str, Evaluation]
    summary: tuple[dict[str, Any], ...]
    failed: dict[str, str]
    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings as text."""
        return messages(self.findings)
