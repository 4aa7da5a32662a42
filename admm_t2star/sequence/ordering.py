"""Which sample each echo takes in each TR."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

# The most points that are matched in one exact assignment, whose cost is cubic.
_GROUP = 600


def echo_trains(masks: np.ndarray, steps: tuple[float, float]) -> np.ndarray:
    """`(TR, echo, 2)`: lines and partitions that take each sample once, in short jumps.

    Args:
        masks: Bool `(echo, ky, kz)`, with equally many samples in every echo.
        steps: The distance between lines and between partitions, in any one unit.
    """
    first = np.argwhere(masks[0])
    # To and fro along the lines, so that eddy currents change little from one TR to the next.
    trains = [first[np.lexsort((np.where(first[:, 0] % 2, -1, 1) * first[:, 1], first[:, 0]))]]
    for mask in masks[1:]:
        points = np.argwhere(mask)
        trains.append(points[_partners(trains[-1] * steps, points * steps)])
    return np.stack(trains, 1)


def _partners(origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each origin the index of a target of its own, with small squared distances."""
    if len(origins) <= _GROUP:
        return linear_sum_assignment(cdist(origins, targets, "sqeuclidean"))[1]
    axis = np.ptp(origins, axis=0).argmax()
    halves = (
        np.array_split(np.lexsort((points[:, 1 - axis], points[:, axis])), 2)
        for points in (origins, targets)
    )
    partners = np.empty(len(origins), int)
    for own, other in zip(*halves, strict=True):
        partners[own] = other[_partners(origins[own], targets[other])]
    return partners
