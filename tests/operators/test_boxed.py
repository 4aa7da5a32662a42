import pytest
import torch

from admm_t2star.operators.boxed import Box, BoxedSense
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.folded import FoldedSense
from tests.support import random_complex

BOX = Box(range(3, 19), range(5, 26), (24, 30))


@pytest.mark.parametrize("variant", ["plain", "reweighted", "folded"])
def test_a_box_is_the_whole_encoding_of_images_that_are_zero_around_it(every_kernel, variant):
    maps, images = (random_complex(2, n, *BOX.matrix).cfloat() for n in (3, 2))
    whole = CartesianSense(maps, torch.rand(2, 2, *BOX.matrix) < 0.4)
    boxed = BoxedSense(whole, BOX)
    if variant == "reweighted":
        whole, boxed = (each.reweighted(2 * each.maps, 1.2)[0] for each in (whole, boxed))
    if variant == "folded":
        whole, boxed = FoldedSense(whole), FoldedSense(boxed)
    inside = torch.zeros(BOX.matrix)
    inside[3:19, 5:26] = 1
    samples = whole.forward(images * inside)
    expected = whole.adjoint(samples)[..., 3:19, 5:26]
    pairs = [
        (boxed.forward(BOX.cut(images)), samples),
        (boxed.adjoint(samples), expected),
        (boxed.normal(BOX.cut(images)), expected),
        (boxed.covered, whole.covered),
    ]
    for found, wanted in pairs:
        torch.testing.assert_close(found, wanted, atol=1e-3, rtol=1e-4)
