import pytest
import torch

from admm_t2star import CartesianSense
from admm_t2star.operators.folded import FoldedSense
from tests.support import random_complex

SHAPE = (24, 20)


def encoding_at(*rates, batch=1):
    mask = torch.rand(batch, len(rates), *SHAPE) < torch.tensor(rates)[:, None, None]
    return CartesianSense(random_complex(batch, 3, *SHAPE).to(torch.complex64), mask)


def images_for(encoding):
    return random_complex(len(encoding.maps), encoding.mask.shape[1], *SHAPE).to(torch.complex64)


def energy_of_samples(encoding, images):
    return encoding.forward(images).abs().square().flatten(1).sum(1)


@pytest.mark.parametrize("in_graph", [False, True])
@pytest.mark.parametrize("is_folded", [False, True])
def test_it_is_exact_for_multiples_of_one_image_under_one_mask(is_folded, in_graph):
    one = encoding_at(0.3, batch=2)
    encoding = CartesianSense(one.maps, one.mask.repeat(1, 3, 1, 1))
    encoding = FoldedSense(encoding) if is_folded else encoding
    images = images_for(one) * torch.tensor([0.5, 2j, -1])[:, None, None]
    estimate = encoding._estimated_energy(images.requires_grad_(in_graph))
    torch.testing.assert_close(
        estimate.flatten(), energy_of_samples(encoding, images), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("in_graph", [False, True])
@pytest.mark.parametrize("rates", [(1, 0.1, 0.1), (0.1, 1, 0.1), (0.1, 0.1, 1)])
def test_an_echo_with_more_samples_cannot_make_a_step_too_long(rates, in_graph):
    encoding = encoding_at(*rates)
    images = images_for(encoding).requires_grad_(in_graph)
    ratio = encoding._estimated_energy(images) / energy_of_samples(encoding, images)
    assert ratio.item() == pytest.approx(1 / 0.4, rel=0.15)


def test_nothing_has_no_energy():
    encoding = encoding_at(0.3, 0.3)
    assert encoding._estimated_energy(0 * images_for(encoding)).item() == 0
