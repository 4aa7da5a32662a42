"""Places readouts on a Cartesian grid whose centre is at N//2."""

import numpy as np

from admm_t2star.data import limits
from admm_t2star.io.formats.raw_file import RawFile, first_columns, lengths
from admm_t2star.io.readouts.grouping import same_shape, same_shape_batches

# On a periodic grid, a sample just past one edge is the sample at the other.
_WRAP = 2


def _grid_size(stated: int, first: np.ndarray, last: np.ndarray, span: int) -> int:
    """The stated size, or the smallest one that holds the offsets `first` to `last` from k = 0."""
    low, high = int(first.min()), int(last.max())
    overflow = max(-low - stated // 2, high - (stated - 1) // 2)
    size = stated if overflow <= _WRAP and span <= stated else max(-2 * low, 2 * high + 1)
    limits.check_size("points along an axis", size, 2 * limits.MAX_MATRIX)
    return size


def readout_size(stated: int, rows: np.ndarray) -> int:
    first, length = first_columns(rows), lengths(rows)
    return _grid_size(stated, first, first + length - 1, int(length.max()))


def offsets(rows: np.ndarray, counter: str) -> np.ndarray:
    """How far each row's "line" or "partition" counter lies from the centre of k-space."""
    return rows[counter].astype(np.int64) - rows[f"{counter}_centre"]


def counter_size(stated: int, rows: np.ndarray, counter: str) -> int:
    steps = offsets(rows, counter)
    return _grid_size(stated, steps, steps, int(np.ptp(steps)) + 1)


def indices(rows: np.ndarray, counter: str, size: int) -> np.ndarray:
    return (offsets(rows, counter) + size // 2) % size


def on_grid(raw: RawFile, rows: np.ndarray, size: int) -> np.ndarray:
    """The samples of `rows` as `(n, coil, size)`, zero where nothing was acquired."""
    shapes = same_shape(rows)
    if len(shapes) == 1 and (lengths(rows)[0], first_columns(rows)[0]) == (size, -(size // 2)):
        return np.require(raw.samples(rows), requirements="W")
    out = np.zeros((len(rows), rows["coils"][0], size), np.complex64)
    for group in shapes:
        data = raw.samples(rows[group])
        start = (int(first_columns(rows[group[:1]])[0]) + size // 2) % size
        fits = min(data.shape[-1], size - start)
        out[group, :, start : start + fits] = data[..., :fits]
        out[group, :, : data.shape[-1] - fits] = data[..., fits:]
    return out


def acquired_columns(rows: np.ndarray, size: int, kept: int) -> np.ndarray:
    """Bool `(n, kept)`: what each row covers once its `size` columns are thinned to `kept`."""
    column = np.round((np.arange(kept) - kept // 2) * size / kept).astype(np.int32)
    return (column - first_columns(rows)[:, None]) % size < lengths(rows)[:, None]


def summed(keys: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct keys, with the rows of `data` that share one added up."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    if len(distinct) == len(keys):
        return keys, data
    total = np.zeros((len(distinct), *data.shape[1:]), data.dtype)
    for target, row in zip(inverse, data, strict=True):
        total[target] += row
    return distinct, total


def shares(keys: np.ndarray) -> np.ndarray:
    """One over the number of rows that have each row's key."""
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return (1 / counts[inverse]).astype(np.float32)


def most_central(rows: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` rows nearest to the centre of k-space."""
    radius = offsets(rows, "line") ** 2 + offsets(rows, "partition") ** 2
    order = np.lexsort((rows["slice"], rows["partition"], rows["line"], radius))
    return np.sort(order[:count])


def line_energies(raw: RawFile, rows: np.ndarray) -> np.ndarray:
    """The largest squared magnitude in each row."""
    energies = np.zeros(len(rows))
    for batch in same_shape_batches(rows):
        energies[batch] = np.abs(raw.samples(rows[batch])).max((1, 2))
    return energies**2
