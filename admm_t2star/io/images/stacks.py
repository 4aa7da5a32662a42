"""The geometry of slices that lie in several files, as when dcm2niix has split a series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from admm_t2star.io.formats.nifti import NiftiHeader

# Millimetres by which slices' positions may be rounded; dcm2niix allows the same.
_ROUNDING = 0.2


@dataclass(frozen=True)
class Stack:
    """Several files' slices as one volume.

    Attributes:
        header: Of the whole, with the mean distance between its slices.
        order: The indices that sort the slices, counted through the files in turn.
        is_even: Whether the slices lie where the header puts them.
    """

    header: NiftiHeader
    order: np.ndarray
    is_even: bool


def stacked(headers: Sequence[NiftiHeader]) -> Stack | None:
    """The stack of files of equal rows and columns; None if they are tilted, shifted or overlap."""
    first = headers[0]
    normal = np.cross(*first.affine[:3, :2].T)
    normal *= np.sign(normal @ first.affine[:3, 2]) / np.linalg.norm(normal)
    # The corners of each slice, (slice, corner, 3), in the first's pixels and in mm along `normal`.
    frame = first.affine.copy()
    frame[:3, 2] = normal
    pixels = [(x, y) for x in (0, first.grid[0]) for y in (0, first.grid[1])]
    corners = np.array(
        [
            [np.linalg.solve(frame, header.affine @ (x, y, z, 1))[:3] for x, y in pixels]
            for header in headers
            for z in range(header.grid[2])
        ]
    )
    depths = corners[..., 2].mean(1)
    order = np.argsort(depths)
    gaps = np.diff(depths[order])
    # Every voxel must stay nearer to its own place than to a neighbour's.
    is_aligned = abs(corners[..., :2] - pixels).max() < 0.5
    is_parallel = abs(corners[..., 2] - depths[:, None]).max() < gaps.min() / 2
    is_even = bool(np.ptp(gaps) <= _ROUNDING)
    # A repeat of the scan would lie within half a slice, and so not make an even stack.
    thickness = min(float(np.linalg.norm(header.affine[:3, 2])) for header in headers)
    are_apart = gaps.min() > (_ROUNDING / 2 if is_even and len(gaps) > 1 else thickness / 2)
    if not (is_aligned and is_parallel and are_apart):
        return None
    frame[:3, 3] += normal * depths.min()
    frame[:3, 2] *= gaps.mean()
    shape = (*first.grid[:2], len(depths), *first.shape[3:])
    return Stack(replace(first, shape=shape, affine=frame), order, is_even)


def are_tilted(one: NiftiHeader, other: NiftiHeader) -> bool:
    """Whether the planes of their slices differ in angle."""
    mine, theirs = (np.cross(*header.affine[:3, :2].T) for header in (one, other))
    lengths = np.linalg.norm(mine) * np.linalg.norm(theirs)
    return bool(np.linalg.norm(np.cross(mine, theirs)) > 1e-3 * lengths)
