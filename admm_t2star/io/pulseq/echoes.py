"""Sorts a sequence's readouts into echoes, by when each comes nearest to the centre of k-space."""

import numpy as np

from admm_t2star.io.pulseq.playout import Playout
from admm_t2star.io.readouts.grouping import batches, groups, rows_per_block

# Seconds. Readouts that are closer in time than this belong to one echo.
SAME_TIME = 3e-5
_STRAIGHT = 0.05


def are_straight(readouts: np.ndarray) -> np.ndarray:
    return readouts["bend"] < _STRAIGHT * np.linalg.norm(readouts["step"], axis=1)


def central_samples(readouts: np.ndarray) -> np.ndarray:
    """The fractional sample at which the line between the two ends is nearest to k = 0."""
    first, step = readouts["first"], readouts["step"]
    return -(first * step).sum(1) / np.maximum((step * step).sum(1), 1e-30)


def nearest_approach(playout: Playout, readouts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The seconds after the excitation, and the `(n, 3)` position."""
    sample = np.clip(central_samples(readouts), -0.5, readouts["samples"] - 0.5)
    position = readouts["first"] + sample[:, None] * readouts["step"]
    bent = np.flatnonzero(~are_straight(readouts))
    for batch in in_batches(readouts, bent):
        points, each = playout.positions(readouts[batch]), np.arange(len(batch))
        nearest = np.linalg.norm(points, axis=2).argmin(1)
        at = points[each, nearest]
        heading = points[each, np.minimum(nearest + 1, points.shape[1] - 1)]
        heading = (heading - points[each, np.maximum(nearest - 1, 0)]) / 2
        beyond = -(at * heading).sum(1) / np.maximum((heading * heading).sum(1), 1e-30)
        sample[batch], position[batch] = nearest + np.clip(beyond, -0.5, 0.5), at
    return readouts["delay"] + sample * readouts["dwell"], position


def in_batches(readouts: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The indices `chosen`, in groups of one length whose positions fit in a block."""
    alike = [chosen[group] for group in groups(readouts["samples"][chosen]) if len(group)]
    return [b for g in alike for b in batches(g, rows_per_block(8, readouts["samples"][g[0]]))]


def clusters(values: np.ndarray, gap: float) -> np.ndarray:
    """Numbers the runs of sorted values that have no gap as wide as this, from 0."""
    order, numbers = np.argsort(values), np.zeros(len(values), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return numbers


def means(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(numbers, values) / np.bincount(numbers)
