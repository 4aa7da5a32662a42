import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from admm_t2star import design
from admm_t2star.sequence.plan import echo_trains

PROTOCOL = {"size": (16, 128, 112), "voxel_size": 1, "echo_times": (0.005, 0.01, 0.015)}


@pytest.mark.parametrize("density", ["variable", "uniform"])
def test_each_sample_is_taken_once_in_jumps_near_the_shortest_possible(density):
    planned = design(**PROTOCOL, density=density)
    for echo, mask in enumerate(planned.mask):
        assert sorted(planned.order[:, echo].tolist()) == np.argwhere(mask).tolist()
    jumps = np.linalg.norm(np.diff(planned.order, axis=1), axis=-1)
    costs = cdist(planned.order[:, 0], planned.order[:, 1], "sqeuclidean")
    assert np.linalg.norm(jumps[:, 0]) < 1.25 * costs[linear_sum_assignment(costs)].sum() ** 0.5
    assert jumps.max() < 16


def test_one_mask_for_all_echoes_needs_no_jumps():
    assert not np.diff(design(**PROTOCOL, pattern="fixed").order, axis=1).any()


def test_jumps_avoid_the_axis_whose_steps_are_long():
    masks = np.zeros((2, 2, 2), bool)
    masks[0], masks[1] = np.eye(2), 1 - np.eye(2)
    assert not np.diff(echo_trains(masks, (5, 1))[..., 0]).any()
    assert not np.diff(echo_trains(masks, (1, 5))[..., 1]).any()
