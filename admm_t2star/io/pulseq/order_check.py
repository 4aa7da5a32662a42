"""Whether the lines of a 3D scan's centre fit each other where a sequence has put them.

Two undersampled designs of one protocol have the same readouts, and cross the centre at nearly
the same time. But patches of several coils' k-space have a low rank, which a line out of place
raises.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.readouts.grid_positions import offsets, on_grid, readout_size
from admm_t2star.io.spectra import to_image

_HALF_WIDTHS = (8, 7, 6)
_PLANES = _COILS = 4
_PATCH = (3, 2)
# The third coil combination beside the first. With less, the rank says too little.
_LEAST_DIVERSITY = 0.04
_CLEAR_STEP, _CLEAR_GAIN = 0.01, 0.1


def is_out_of_order(raw: RawFile, rows: np.ndarray) -> bool:
    """For the rows of one echo. False if it cannot be told."""
    centre = _full_centre(raw, rows)
    return centre is not None and _gain_from_moving_lines(centre) > _CLEAR_GAIN


def _gain_from_moving_lines(centre: np.ndarray) -> float:
    """How far a few moves along the partitions lower the rank of `(coil, y, z, x)`."""
    planes = np.moveaxis(centre, -1, 0).reshape(centre.shape[-1], len(centre), -1)
    planes = planes[np.argsort(-np.linalg.norm(planes, axis=(1, 2)))[:_PLANES]]
    _, weights, patterns = np.linalg.svd(planes, full_matrices=False)
    if len(centre) < 3 or not (weights[:, 2] > _LEAST_DIVERSITY * weights[:, 0]).all():
        return 0.0
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    best = (weights[..., None] * patterns)[:, :_COILS].reshape(len(planes), -1, *centre.shape[1:3])
    line, start = np.arange(centre.shape[1])[:, None], _log_volume(best)
    choices = [line % 2 == 0, *(line == n for n in line[1:-1]), *(line >= n for n in line[2:-1])]
    for _ in range(4):
        moves = (np.where(c, np.roll(best, n, -1), best) for c in choices for n in (-2, -1, 1, 2))
        if _log_volume(moved := min(moves, key=_log_volume)) > _log_volume(best) - _CLEAR_STEP:
            break
        best = moved
    return start - _log_volume(best)


def _log_volume(planes: np.ndarray) -> float:
    """The mean logarithm of the patches' squared singular values: a smooth measure of rank."""
    patches = np.moveaxis(sliding_window_view(planes, _PATCH, (2, 3)), 1, 3)
    patches = patches.reshape(len(planes), -1, np.prod(patches.shape[3:]))
    size = patches.shape[-1]
    gram = patches.conj().transpose(0, 2, 1) @ patches + 1e-4 * np.eye(size)
    return float(np.linalg.slogdet(gram)[1].mean() / size)


def _full_centre(raw: RawFile, rows: np.ndarray) -> np.ndarray | None:
    """`(coil, ky, kz, x)` of the largest square that is fully sampled."""
    steps = np.stack([offsets(rows, name) for name in ("line", "partition")], 1)
    for half in _HALF_WIDTHS:
        inside = np.flatnonzero(((steps >= -half) & (steps < half)).all(1))
        places, first = np.unique(steps[inside] @ [2 * half, 1], return_index=True)
        if len(places) == 4 * half**2:
            chosen, order = np.unique(inside[first], return_inverse=True)
            size = readout_size(raw.space.matrix[0], rows)
            data = to_image(on_grid(raw, rows[chosen], size)[order].astype(np.complex128))
            return np.moveaxis(data.reshape(2 * half, 2 * half, -1, size), 2, 0)
    return None
