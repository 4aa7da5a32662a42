"""What a fully sampled scan says the maps should be, and where that is worth comparing."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.pipeline.maps.regions import on_solved_grid
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.recon.run import is_fully_sampled, sampling_rate
from admm_t2star.solvers.problem import Problem, Solution

# Radial and spiral scans leave out the corners of k-space, and so reach π/4 at most.
_FULL_OFF_GRID = 0.65


def is_reference(scan: Scan) -> bool:
    """Whether a scan has enough samples to be its own reference."""
    is_off_grid = scan.trajectory is not None
    return is_fully_sampled(scan) or (is_off_grid and sampling_rate(scan) > _FULL_OFF_GRID)


def require_reference(scan: Scan, remedy: str) -> None:
    if not is_reference(scan):
        raise InputError(
            f"the scan holds {sampling_rate(scan):.0%} of k-space, too little for a reference; "
            f"{remedy}"
        )


def reference_and_region(
    problem: Problem, tissue: np.ndarray | None, mapping: SignalMapping
) -> tuple[Solution, Tensor]:
    """The maps of a full slice, and the voxels to score: those of `tissue` that decay, if given."""
    reference = mapping.reference(problem)
    if tissue is None:
        return reference, automatic_tissue(reference, float(problem.noise[0]))
    return reference, torch.tensor(tissue) & (reference.r2star > 1)


def automatic_tissue(reference: Solution, noise: float) -> Tensor:
    """Bool `(batch, y, z)`: voxels in which a relative error of R2* means something.

    They have signal in the first two echoes, and an R2* above 5 per second.
    """
    first, second = reference.echoes[:, 0].abs(), reference.echoes[:, 1].abs()
    return (first > max(0.25, 4 * noise)) & (second > max(0.08, 2 * noise)) & (reference.r2star > 5)


def spread(indices: Sequence[int], count: int) -> list[int]:
    """Up to `count` of the indices, each from the middle of an equal share."""
    parts = np.array_split(indices, max(min(count, len(indices)), 1))
    return [int(part[len(part) // 2]) for part in parts if len(part)]


def by_slice(image: np.ndarray, scan: Scan, flag: str) -> np.ndarray:
    """A mask or labels on the output grid as `(slice, y, z)` on the grid that is solved."""
    written = scan.written_shape
    if np.squeeze(image).shape != tuple(size for size in written if size > 1):
        raise InputError(f"{flag} has shape {image.shape}; give one of {written}")
    return on_solved_grid(image.reshape(written), scan.geometry, scan.matrix)
