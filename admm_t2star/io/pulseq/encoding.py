"""Finds the grid, or the plane, that a sequence's readouts lie on."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.pulseq.playout import Playout, are_straight, central_samples, in_batches
from admm_t2star.io.readouts.grouping import cluster_means, clusters

# In steps of the grid. Six digits of a gradient's amplitude put a line far closer than this.
_ON_GRID = 0.05
# Positions halfway between two points of the grid must all go to the same side.
_ROUNDING = 0.45


@dataclass(frozen=True)
class Axis:
    """One encoded direction.

    Attributes:
        along: The sequence's axis: 0 for x.
        fov: Metres that its grid encodes; 0 if it is not encoded.
        size: The smallest grid that holds the samples.
        steps: Each readout's place on it, from the centre; along a readout, the sample at k = 0.
    """

    along: int
    fov: float
    size: int
    steps: np.ndarray


@dataclass(frozen=True)
class Encoding:
    """The axes that are written as readout, phase and slice.

    Attributes:
        backwards: Which readouts run against their axis; None unless Cartesian.
        shifts: How far each lies past the common grid, in samples; None unless Cartesian.
    """

    axes: tuple[Axis, Axis, Axis]
    backwards: np.ndarray | None = None
    shifts: np.ndarray | None = None


def on_a_grid(readouts: np.ndarray, fov: np.ndarray | None) -> Encoding | None:
    """The Cartesian encoding, if all readouts run evenly along one axis, on a grid's lines."""
    step, samples = readouts["step"], readouts["samples"]
    along = int(np.abs(step[0]).argmax())
    spacing = float(np.median(np.abs(step[:, along])))
    drift = np.abs(np.abs(step) - spacing * np.eye(3)[along]).max(1) * samples
    if not are_straight(readouts).all() or drift.max() > 2 * _ON_GRID * spacing:
        return None
    middles = readouts["first"] + step * (samples[:, None] - 1) / 2
    others = [
        _stepped(middles[:, axis], axis, fov, _ON_GRID * spacing)
        for axis in range(3)
        if axis != along
    ]
    if others[0] is None or others[1] is None:
        return None
    lines, partitions = others if others[0].size > 1 or others[1].size == 1 else others[::-1]
    assert lines and partitions

    backwards, zero = step[:, along] < 0, central_samples(readouts)
    zero = np.where(backwards, samples - 1 - zero, zero)
    earliest = readouts["delay"].argmin()
    fraction = -np.floor(_ROUNDING - zero[earliest]) - zero[earliest]
    centres = np.round(zero + fraction).astype(np.int64)
    size = _size(-centres[earliest], samples[earliest] - 1 - centres[earliest])
    stated = 0 if fov is None else fov[along] * np.round(1 / spacing / fov[along])
    readout = Axis(
        along, stated if abs(stated * spacing - 1) < 1e-4 else 1 / spacing, size, centres
    )
    return Encoding((readout, lines, partitions), backwards, centres - zero - fraction)


def in_a_plane(playout: Playout, readouts: np.ndarray, fov: np.ndarray) -> Encoding:
    """The encoding of spokes, spirals and the like, in one plane or in a stack of planes."""
    reach, travel = np.zeros(3), np.zeros(3)
    for batch in in_batches(readouts, np.arange(len(readouts))):
        points = playout.positions(readouts[batch])
        reach = np.maximum(reach, np.abs(points).max((0, 1)))
        travel = np.maximum(travel, np.ptp(points, axis=1).max(0))
    tolerance = _ON_GRID / fov.max()
    flat = [axis for axis in (2, 1, 0) if travel[axis] < tolerance]
    stack = _stepped(readouts["first"][:, flat[0]], flat[0], fov, tolerance) if flat else None
    if stack is None:
        raise InputError(
            f"{playout.path.name} has a 3D non-Cartesian trajectory, such as 3D radial, cones or "
            "waves; only Cartesian scans, 2D trajectories and stacks of them can be mapped"
        )
    plane = [axis for axis in range(3) if axis != stack.along]
    sizes = [2 * int(np.ceil(reach[plane].max() * fov[axis] * (1 - 1e-4))) for axis in plane]
    x, y = (
        Axis(axis, float(fov[axis]), size, np.zeros(len(readouts), np.int64))
        for axis, size in zip(plane, sizes, strict=True)
    )
    return Encoding((x, y, stack))


def _stepped(
    values: np.ndarray, along: int, fov: np.ndarray | None, tolerance: float
) -> Axis | None:
    """The grid of the stated field of view if the values lie on it, else the coarsest that fits."""
    distinct = cluster_means(clusters(values, tolerance), values)
    if len(distinct) == 1 and np.ptp(values) <= 2 * tolerance:
        return Axis(along, 0, 1, np.zeros(len(values), np.int64))
    span, least = np.ptp(values), np.diff(distinct).min(initial=np.ptp(values))
    counts = [round(span / least * parts) for parts in (1, 2, 3, 4)]
    extents = [
        count / span for count in counts if count <= min(8 * len(distinct), limits.MAX_MATRIX)
    ]
    for extent in ([] if fov is None else [float(fov[along])]) + extents:
        steps = (values - values[0]) * extent
        whole = np.round(steps).astype(np.int64)
        if np.abs(steps - whole).max() < _ON_GRID and len(np.unique(whole)) == len(distinct):
            whole += int(np.floor(values[0] * extent + _ROUNDING))
            if whole.min() + whole.max() == -2 and values[0] * extent - whole[0] > _ROUNDING:
                whole += 1  # an odd number of lines, written as arange(n) - n / 2
            return Axis(along, extent, _size(whole.min(), whole.max()), whole)
    return None


def _size(low: int, high: int) -> int:
    """The grid for the steps `low` to `high`. An even one wraps: step N/2 is step -N/2."""
    if high > 1 - low:  # partial Fourier, which ends where the whole grid would
        return int(2 * high + 2)
    return int(2 * high + 1 if high == -low else 2 * max(-low, high))
