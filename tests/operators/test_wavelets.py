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


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (5, 130), (33, 31), (70, 17), (32, 64)], ids=str)
def test_single_precision_matches_double_with_its_gradients(every_kernel, shape):
    images = torch.randn(2, 3, *shape[::-1], dtype=torch.float64).mT
    results = []
    for x in (images.clone().requires_grad_(), images.float().requires_grad_()):
        frame = WaveletFrame(x)
        details, approximations = frame.analyse(x)
        bent = frame.synthesise([(level + 1).sin() for level in details], approximations)
        (bent.square().sum() + frame.synthesise(details).cos().sum()).backward()
        results.append([*details, *approximations, bent, x.grad, frame.l1_norm(x)])
    for exact, single in zip(*results, strict=True):
        torch.testing.assert_close(single.double(), exact, atol=3e-5, rtol=1e-5)


@pytest.mark.parametrize("shape", [(2, 3), (21, 47), (40, 16)], ids=str)
def test_ascending_adds_clips_and_synthesises(every_kernel, shape):
    images, limit = torch.randn(2, 3, *shape), torch.rand(3, 1, 1) / 2
    frame = WaveletFrame(images)
    start = frame.ascend(None, images.flip(0), limit)[0]
    pairs = zip(frame.analyse(images.flip(0))[0], frame.analyse(images)[0], strict=True)
    expected = [(a.clamp(-limit, limit) + b).clamp(-limit, limit) for a, b in pairs]
    for reuse in (False, True):  # the first must leave `start` as it was
        found = frame.ascend(start, images, limit, reuse)
        torch.testing.assert_close(found, (expected, frame.synthesise(expected)))
