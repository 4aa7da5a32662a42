import numpy as np
import ptwt
import pytest
import pywt
import torch

from admm_t2star.operators.wavelets import LEVELS, ORDERS, WaveletFrame

SHAPES = [(64, 64), (37, 50), (101, 9)]


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("library", [ptwt, pywt], ids=["ptwt", "pywt"])
def test_coefficients_match(library, order, shape):
    images = torch.randn(2, *shape, dtype=torch.float64)
    details, (approximation,) = WaveletFrame(images, [order]).analyse(images)
    given = images if library is ptwt else images.numpy()
    coarsest, *bands = library.wavedec2(given, f"db{order}", mode="zero", level=LEVELS)
    np.testing.assert_allclose(approximation, coarsest, atol=1e-12)
    for level, (along_y, along_z, diagonal) in zip(details, reversed(bands), strict=True):
        expected = np.block(
            [
                [np.zeros(diagonal.shape), np.asarray(along_z)],
                [np.asarray(along_y), np.asarray(diagonal)],
            ]
        )
        np.testing.assert_allclose(level, expected, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_synthesis_is_the_adjoint_and_the_inverse(shape):
    images = torch.randn(2, 3, *shape, dtype=torch.float64)
    frame = WaveletFrame(images)
    analysed = frame.analyse(images)
    torch.testing.assert_close(frame.synthesise(*analysed), images)
    other = [[torch.randn_like(band) for band in part] for part in analysed]
    pairs = zip(sum(analysed, []), sum(other, []), strict=True)
    torch.testing.assert_close(
        sum((a * b).sum() for a, b in pairs), (images * frame.synthesise(*other)).sum()
    )


def test_gradient():
    images = torch.randn(1, 9, 12, dtype=torch.float64, requires_grad=True)
    frame = WaveletFrame(images, [1, 3])

    def squared_round_trip(x):
        return frame.synthesise([level**2 for level in frame.analyse(x)[0]])

    assert torch.autograd.gradcheck(squared_round_trip, images, fast_mode=True)
