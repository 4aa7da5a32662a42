import shutil

import numpy as np
import pytest
import torch

from admm_t2star.kernels import compiled
from admm_t2star.operators.convolution import Convolution, Factors
from admm_t2star.operators.fourier import gaussian_blur

# Each radix, small and large primes, one beyond the kernel (131), and sides that fill no vector.
GRIDS = [(1, 2), (3, 5), (64, 96), (176, 7), (13, 180), (230, 33), (9, 280), (320, 17), (127, 12)]
GRIDS += [(256, 4), (6, 131), (49, 121)]


def expected(transfer, factors, images, echo):
    rows, columns = images.shape[-2:]
    products = np.einsum("styz,siyz->ityz", factors.numpy(), images.numpy(), dtype=complex)
    gains = transfer.numpy()[:, None] if echo == "image" else transfer.numpy()
    filtered = np.fft.ifft2(gains * np.fft.fft2(products, transfer.shape[1:], (-2, -1)))
    return np.einsum("styz,ityz->siyz", factors.numpy().conj(), filtered[..., :rows, :columns])


def operands(grid, shape, sets, echo):
    factors, images = (torch.randn(sets, n, *shape, dtype=torch.complex64) for n in (3, 2))
    return torch.rand(2 if echo == "image" else 3, *grid), factors, images


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_kernels_were_built():
    assert compiled.serves(torch.ones(1)), "run `pip install -e .` again"


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_matches_numpy(every_kernel, grid):
    halved = tuple((n + 1) // 2 for n in grid)
    for shape, sets, echo in [(grid, 1, "image"), (grid, 2, "term"), (halved, 2, "image")]:
        transfer, factors, images = operands(grid, shape, sets, echo)
        result = Convolution(transfer).between(Factors(factors), images, echo).numpy()
        truth = expected(transfer, factors, images, echo)
        assert np.abs(result - truth).max() < 2e-6 * np.abs(truth).max()
        energy = Convolution(transfer).energy(Factors(factors), images, echo)
        assert float(energy) == pytest.approx(np.vdot(images.numpy(), truth).real, rel=2e-5)


def test_takes_views_and_lazy_conjugates(every_kernel):
    transfer, factors, images = operands((20, 20), (20, 20), 1, "image")
    transfer, factors, images = transfer.mT, factors.mT.conj(), images.mT.conj()
    result = Convolution(transfer).between(Factors(factors), images, "image")
    truth = expected(transfer, factors.resolve_conj(), images.resolve_conj(), "image")
    np.testing.assert_allclose(result, truth, atol=2e-5)


@pytest.mark.skipif(not compiled.lanes, reason="the kernels were not built")
def test_threads_change_no_bit(monkeypatch):
    transfer, factors, images = operands((48, 40), (48, 40), 1, "image")
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(Convolution(transfer).between(Factors(factors), images, "image"))
    assert torch.equal(*results)


@pytest.mark.skipif(not compiled.lanes, reason="the kernels were not built")
def test_the_kernel_refuses_arrays_that_do_not_fit():
    transfer, factors, images = operands((8, 8), (8, 8), 1, "image")
    with pytest.raises(ValueError, match="do not fit"):
        Convolution(transfer).between(Factors(factors), images, "term")


def test_the_blur_in_single_precision(every_kernel):
    images = torch.randn(2, 3, 24, 35, dtype=torch.complex128)
    found = gaussian_blur(images.to(torch.complex64), torch.tensor(1.3))
    torch.testing.assert_close(found, gaussian_blur(images, 1.3).to(found.dtype))
