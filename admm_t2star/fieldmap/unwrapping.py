"""Unwrapping a field map in space.

Each smooth stretch of a row starts as a region. In each round, a region joins the one that has the
most reliable border with it (Borůvka's algorithm), shifted by the whole periods that the border as
a whole asks for. So noise is joined last and misleads no other region. Only NumPy is used, as
this runs on every scan and SciPy is slow to import.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from admm_t2star.voxelwise.blocks import fill, neighbours
from admm_t2star.voxelwise.tissue import typical_signal

# A separate body with less than this share of the largest one's weight follows its surroundings.
_SMALL_BODY = 0.25
_SAMPLED = 5000
# In cycles: how near to a whole number the step between two bodies must be.
_CLEAR_STEP = 0.3
# In cycles: neighbours this close are surely on one branch.
_SMALL_STEP = 0.05

# For each border: its two regions, the first's cycles less the second's, and its reliability.
Borders = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def unwrap_field(
    field_hz: np.ndarray,
    weight: np.ndarray,
    period: float,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> np.ndarray:
    """The field `(x, y, z)` in Hz, with whole periods added to make it continuous.

    The data cannot tell the periods of a whole body, so its mean is put nearest to zero, where the
    scanner's adjustment leaves it. Large separate bodies, such as two legs, are put on one smooth
    field if they clearly lie on one. Small ones and air follow what is around them.

    Args:
        field_hz: `(x, y, z)` Hz, each voxel known only up to whole periods. It may be a stack of
            slices that were solved, or unwrapped, one by one.
        weight: `(x, y, z)`, such as the magnitude. It should be zero in air, so that no path
            through noise joins separate limbs.
        period: Hz, one over the echo spacing.
        voxel_size: Along x, y and z. Only the ratios matter.
    """
    cycles, inside = (field_hz / period).astype(np.float32), weight > 0
    if not inside.any():
        return field_hz.astype(np.float32)
    spacing = np.array(voxel_size, float)
    weights = np.minimum(weight[inside] / typical_signal(weight), 1).astype(np.float32)
    body, turns = _join(cycles[inside], weights, inside, spacing)
    values, sizes = cycles[inside] + turns, np.bincount(body, weights)

    def body_means(quantity: np.ndarray) -> np.ndarray:
        return (np.bincount(body, weights * quantity) / sizes)[body]

    values -= np.rint(body_means(values))
    large = (sizes >= _SMALL_BODY * sizes.max())[body]
    if (sizes >= _SMALL_BODY * sizes.max()).sum() > 1:
        values -= _turns_between_bodies(values, weights * large, body, inside)[body]
        values -= np.rint(np.average(values, weights=weights * large))
    joined, trusted = np.zeros((2, *cycles.shape), np.float32)
    joined[inside], trusted[inside] = values, weights * large
    around = fill(joined, trusted, spacing)
    around[inside] = values + np.rint(body_means(around[inside] - values))
    return (field_hz + period * np.rint(around - cycles)).astype(np.float32)


def _turns_between_bodies(
    cycles: np.ndarray, weights: np.ndarray, body: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """The whole cycles by which each body lies above the heaviest one's field, extrapolated.

    A plane and a quadratic are each fitted to all bodies, with a free step for each. A body's step
    counts only if both agree on it.
    """
    chosen = np.flatnonzero(weights)
    chosen = chosen[:: len(chosen) // _SAMPLED + 1]
    indices = np.unravel_index(np.flatnonzero(inside)[chosen], inside.shape)
    axes = [index / size - 0.5 for index, size in zip(indices, inside.shape, strict=True)]
    squares = [first * second for first, second in combinations_with_replacement(axes, 2)]
    sizes, root = np.bincount(body, weights), np.sqrt(weights[chosen])
    others = np.setdiff1d(body[chosen], sizes.argmax())
    steps = np.zeros((2, len(sizes)), np.float32)
    for row, terms in zip(steps, (axes, axes + squares), strict=True):
        design = np.stack([*(body[chosen] == others[:, None]), np.ones(len(chosen)), *terms], 1)
        fitted = np.linalg.lstsq(design * root[:, None], cycles[chosen] * root)[0]
        row[others] = fitted[: len(others)]
    turns = np.rint(steps[1])
    return turns * (abs(steps - turns) < _CLEAR_STEP).all(0)


def _join(
    cycles: np.ndarray, weights: np.ndarray, inside: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each voxel inside, its connected body, and the whole cycles that make that continuous."""
    region = _runs(cycles, inside)
    first, second, steps, strengths = _borders(cycles, weights, inside, spacing, region)
    count, rounds = int(region.max()) + 1, [(region, np.zeros(len(cycles), np.float32))]
    while len(first):
        region, shift = _merge(count, first, second, steps, strengths)
        rounds.append((region, shift))
        count, apart = int(region.max()) + 1, region[first] != region[second]
        first, second, steps, strengths = (x[apart] for x in (first, second, steps, strengths))
        steps += shift[first] - shift[second]
        first, second, steps, strengths = _pooled(region[first], region[second], steps, strengths)
    body, turns = np.arange(count), np.zeros(count, np.float32)
    for region, shift in reversed(rounds):
        body, turns = body[region], turns[region] + shift
    return body, turns


def _runs(cycles: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """For each voxel inside, the number of its run: a stretch of a row with only small steps."""
    last = max(axis for axis, size in enumerate(inside.shape) if size > 1 or not axis)
    rows = inside.reshape(-1, inside.shape[last])
    follows = np.zeros_like(rows)
    follows[:, 1:] = rows[:, :-1]
    continues = follows[rows]
    continues[1:] &= abs(np.diff(cycles)) < _SMALL_STEP
    return np.cumsum(~continues, dtype=np.int32) - 1


def _borders(
    cycles: np.ndarray,
    weights: np.ndarray,
    inside: np.ndarray,
    spacing: np.ndarray,
    run: np.ndarray,
) -> Borders:
    """The borders between adjacent runs."""
    borders = []
    for (first, second), distance in zip(neighbours(inside), spacing / spacing.min(), strict=True):
        apart = run[first] != run[second]
        first, second = first[apart], second[apart]
        steps = cycles[first] - cycles[second]
        strengths = np.minimum(weights[first], weights[second]) * _clarity(steps) ** 2
        strengths = strengths / np.float32(distance) + 1e-12
        borders.append(_pooled(run[first], run[second], steps, strengths))
    return _pooled(*(np.concatenate(parts) for parts in zip(*borders, strict=True)))


def _clarity(steps: np.ndarray) -> np.ndarray:
    """1 for a whole number of cycles, falling to 0 halfway between two."""
    return 1 - 2 * abs(steps - np.rint(steps))


def _merge(
    count: int, first: np.ndarray, second: np.ndarray, steps: np.ndarray, strengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One round: the new region of each of `count` regions, and the cycles added to it."""
    # Positive floats sort as their bits do. The index below them breaks ties, so no loop forms.
    keys = (strengths * _clarity(steps)).view(np.int32).astype(np.int64) << 32
    keys |= np.arange(len(keys))
    best = np.full(count, -1, np.int64)
    np.maximum.at(best, first, keys)
    np.maximum.at(best, second, keys)
    own, border = np.arange(count, dtype=np.int32), np.maximum(best, 0) & 0xFFFFFFFF
    is_first = first[border] == own
    parent = np.where(is_first, second[border], first[border])
    shift = np.rint(np.where(is_first, -steps[border], steps[border]))
    root = (best < 0) | ((parent[parent] == own) & is_first)
    parent[root], shift[root] = own[root], 0
    while not root[parent].all():
        shift, parent = shift + shift[parent], parent[parent]
    return (np.cumsum(root, dtype=np.int32) - 1)[parent], shift


def _pooled(
    first: np.ndarray, second: np.ndarray, steps: np.ndarray, strengths: np.ndarray
) -> Borders:
    """One border for each pair of regions, with the mean step and the summed strength."""
    if not len(first):
        return first, second, steps, strengths
    votes = steps * strengths
    # Two runs that lie side by side have their borders in a row, which need no sorting.
    first, second, votes, strengths = _summed(first, second, votes, strengths)
    votes = np.where(first < second, votes, -votes)
    first, second = np.minimum(first, second), np.maximum(first, second)
    order = np.argsort(first.astype(np.int64) << 32 | second)
    first, second, votes, strengths = _summed(
        *(x[order] for x in (first, second, votes, strengths))
    )
    return first, second, votes / strengths, strengths


def _summed(
    first: np.ndarray, second: np.ndarray, votes: np.ndarray, strengths: np.ndarray
) -> Borders:
    """The borders, with consecutive ones of the same two regions added up."""
    starts = np.flatnonzero(np.r_[True, (first[1:] != first[:-1]) | (second[1:] != second[:-1])])
    votes, strengths = (np.add.reduceat(values, starts) for values in (votes, strengths))
    return first[starts], second[starts], votes, strengths
