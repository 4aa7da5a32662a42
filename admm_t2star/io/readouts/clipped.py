"""Finds the clipped samples of a Cartesian raw file, reading outwards from the peak of k-space."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from admm_t2star.checks.clipping import are_clipped, clipping_levels
from admm_t2star.io.formats.raw_file import RawFile, first_columns
from admm_t2star.io.readouts.grid_positions import line_energies, offsets
from admm_t2star.io.readouts.grouping import same_shape_batches

# Field gradients move the peak. It is looked for in this many slices, along both axes up to this
# many steps from the centre, and then in strides around the brightest row so far.
_SLICES, _RADIUS, _STRIDE = 4, 12, 3
_COLUMNS = 16


def clipped_samples(raw: RawFile, rows: np.ndarray) -> np.ndarray:
    """`(n, 3)`: the row, the coil and the column from k = 0 of each clipped sample."""
    raw = replace(raw, fetch=raw.unshifted or raw.fetch)
    place = offsets(rows, "line") + 1j * offsets(rows, "partition")
    centre = [_around_peak(data) for _, data in _read(raw, rows, _near_peak(raw, rows, place))]
    found = [np.zeros((0, 3), np.int64)]
    if (levels := clipping_levels(np.concatenate(centre))) is None:
        return found[0]
    radius, inner, outer = np.abs(place), 0, _RADIUS
    while inner <= radius.max():
        before = sum(map(len, found))
        for batch, data in _read(raw, rows, (radius >= inner) & (radius < outer)):
            row, coil, sample = np.nonzero(are_clipped(data, levels))
            found.append(np.c_[batch[row], coil, sample + first_columns(rows[batch[:1]])])
        if 0 < before == sum(map(len, found)):
            break
        inner, outer = outer, 2 * outer
    return np.concatenate(found)


def _near_peak(raw: RawFile, rows: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Bool: each slice's central row, and the rows around the peak in the brightest slices."""
    radius, first = np.abs(place), rows["echo"] == 0
    radius -= radius[first].min()
    central = first & (radius == 0)
    bright = np.ones(len(rows), bool)
    if rows["slice"].max() >= _SLICES:
        ranked = rows["slice"][central][np.argsort(line_energies(raw, rows[central]))]
        bright = np.isin(rows["slice"], ranked[-_SLICES:])
    energy, first = np.full(len(rows), -1.0), first & bright
    near = first & (central | ((radius <= _RADIUS) & (place.real * place.imag == 0)))
    for _ in range(_RADIUS):
        if not (unread := near & (energy < 0)).any():
            break
        energy[unread] = line_energies(raw, rows[unread])
        apart = np.abs(place - place[energy.argmax()])
        near = first & (apart <= _STRIDE)
    return central | near | (bright & (apart <= 1.5))


def _read(
    raw: RawFile, rows: np.ndarray, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    index = np.flatnonzero(chosen)
    for batch in same_shape_batches(rows[index]) if len(index) else ():
        yield index[batch], raw.samples(rows[index[batch]])


def _around_peak(data: np.ndarray) -> np.ndarray:
    """`(n, coil)`: the samples of `(row, coil, sample)` data near each row's own peak."""
    width = min(2 * _COLUMNS, data.shape[2])
    start = np.clip(np.abs(data).max(1).argmax(1) - _COLUMNS, 0, data.shape[2] - width)
    near = np.take_along_axis(data, start[:, None, None] + np.arange(width), 2)
    return near.transpose(0, 2, 1).reshape(-1, data.shape[1])
