import numpy as np
import pytest
import torch

from admm_t2star import CartesianSense
from admm_t2star.operators.gaps import line_share, ring_means, sampling_gaps
from tests.support import radial_problem, random_complex


def encoding(mask, coils=8):
    return CartesianSense(random_complex(1, coils, *mask.shape[-2:]), mask[None])


@pytest.mark.parametrize("turned", [False, True])
def test_whole_lines_are_told_from_scattered_samples(turned):
    lines = (torch.rand(48, 1) < 0.3).expand(2, 48, 48)
    assert line_share(encoding(lines.mT if turned else lines)) > 0.95
    assert line_share(encoding(torch.rand(2, 48, 48) < 0.3)) < 0.1
    assert line_share(encoding(torch.ones(2, 48, 48, dtype=torch.bool))) == 0


def test_a_trajectory_has_no_whole_lines():
    assert line_share(radial_problem().encoding) < 1e-6


def test_a_gap_is_what_no_echo_and_no_coil_reaches():
    mask = torch.zeros(2, 48, 48, dtype=torch.bool)
    mask[0, :24:2] = mask[1, 1:12:2] = True
    few, many = (sampling_gaps(encoding(mask, coils))[0] for coils in (2, 16))
    assert (many[:12] == 0).all() and many[34:38].min() > 0.99
    assert many[17].max() < 0.01 and few[17].min() > 0.5


def test_ring_means_keep_the_sum_and_lose_the_direction():
    values = torch.rand(2, 33, 33).double()
    values[:, :16] = 0
    means = ring_means(values)
    np.testing.assert_allclose(means.sum((1, 2)), values.sum((1, 2)))
    torch.testing.assert_close(means, means.flip(1).mT)
    assert means[0, 16, 16] == values[0, 16, 16]


def test_a_mask_that_is_being_learned_gives_a_fresh_graph_each_time():
    mask = torch.full((1, 2, 4, 4), 0.5, requires_grad=True)
    encoding = CartesianSense(torch.ones(1, 1, 4, 4) + 0j, mask)
    for share in (0.5, 0.25):
        mask.data.fill_(share)
        (slope,) = torch.autograd.grad(encoding.covered.sum(), mask)
        torch.testing.assert_close(slope, torch.full_like(mask, 1 - share))
