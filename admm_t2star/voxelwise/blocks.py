"""Moving between a volume and coarser grids of blocks. The last three axes are x, y and z."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from admm_t2star.voxelwise.model import phasor


def coarser(shape: Sequence[int], spacing: np.ndarray) -> np.ndarray:
    """Block sizes `(3,)`: 2 for the finest axes and 1 for the rest, so that blocks near cubes."""
    divisible = np.array(shape) > 1
    finest = spacing[divisible].min(initial=np.inf)
    return np.where(divisible & (spacing < 1.5 * finest), 2, 1)


def block_sum(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Sums over blocks of `factors` voxels. The last block of an axis may be smaller."""
    for axis, factor in zip((-3, -2, -1), factors, strict=True):
        if factor > 1:
            along = np.moveaxis(values, axis, 0)
            total = along[::factor].copy(order="K")
            for offset in range(1, factor):
                part = along[offset::factor]
                total[: len(part)] += part
            values = np.moveaxis(total, 0, axis)
    return values


def average_echoes(echoes: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The complex echoes `(echo, x, y, z)` of larger voxels, up to a phase common to the echoes.

    The first echo's mean phase ramp is taken from all of them, because an echo that is off the
    centre of k-space would otherwise cancel within a block.
    """
    ramp = np.ones((1, 1, 1), np.complex64)
    for axis in np.flatnonzero(factors > 1):
        along = np.moveaxis(echoes[0], axis, 0)
        slope = np.angle(np.vdot(along[:-1], along[1:]))
        ramp = ramp * np.moveaxis(phasor(-slope * np.arange(len(along)))[:, None, None], 0, axis)
    return np.stack([block_sum(echo * ramp, factors) for echo in echoes]) / int(factors.prod())


def interpolate(
    values: np.ndarray, factors: np.ndarray, shape: Sequence[int], period: float | None = None
) -> np.ndarray:
    """Values of blocks, linearly interpolated to the voxels `shape` that they were summed from.

    With a `period`, a step of whole periods between two blocks stays a step.
    """
    # The last axis is the slowest to index, so it goes first, while the array is small.
    for axis in reversed(np.flatnonzero(factors > 1).tolist()):
        own = np.arange(shape[axis]) // factors[axis]
        offset = (np.arange(shape[axis]) + 0.5) / factors[axis] - 0.5 - own
        other = (own + np.sign(offset).astype(int)).clip(0, values.shape[axis] - 1)
        nearest = values.take(own, axis)
        step = values.take(other, axis) - nearest
        if period:
            step -= period * np.rint(step / period)
        values = nearest + abs(offset).astype(np.float32).reshape(-1, *[1] * (2 - axis)) * step
    return values


def fill(values: np.ndarray, weight: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """`values` `(x, y, z)` where `weight` is positive, and a mean of the nearest ones elsewhere."""
    known = weight > 0
    if known.all() or not known.any():
        return np.where(known, values, 0)
    factors = coarser(values.shape, spacing)
    weights = block_sum(weight, factors)
    means = block_sum(values * weight, factors) / np.where(weights > 0, weights, 1)
    around = interpolate(fill(means, weights, spacing * factors), factors, values.shape)
    return np.where(known, values, around)


def neighbours(mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, the adjacent pairs of a mask's voxels, as indices into `values[mask]`."""
    index = np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - 1
    pairs = []
    for axis in range(mask.ndim):
        before, after = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
        both = mask[before] & mask[after]
        pairs.append((index[before][both], index[after][both]))
    return pairs


def local_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sums over squares of side 2 · reach + 1 in the plane of the two longest of three axes."""
    for axis in np.argsort(values.shape, kind="stable")[1:]:
        along = np.moveaxis(values, axis, 0)
        total = along.copy(order="K")
        for shift in range(1, reach + 1):
            total[shift:] += along[:-shift]
            total[:-shift] += along[shift:]
        values = np.moveaxis(total, 0, axis)
    return values


def over_squares(combine: np.ufunc, image: np.ndarray, reach: int) -> np.ndarray:
    """Combines each square of side 2·reach + 1 in a `(y, z)` image. SciPy is slow to import."""
    shifts, (rows, columns) = range(2 * reach + 1), image.shape
    padded = np.pad(image, reach, mode="edge")
    strips = reduce(combine, (padded[shift : shift + rows] for shift in shifts))
    return reduce(combine, (strips[:, shift : shift + columns] for shift in shifts))
