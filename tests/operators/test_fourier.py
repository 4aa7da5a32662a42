"""The transform behind A and Aᴴ, and the separable product, beside NumPy."""

import numpy as np
import pytest
import torch

from admm_t2star.operators.coarse import separable
from admm_t2star.operators.fourier import modulated_fft

pytestmark = pytest.mark.usefixtures("every_kernel")


@pytest.mark.parametrize("shape", [(1, 7), (5, 1), (32, 48), (35, 22), (60, 131)], ids=str)
@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize(
    "leading", [((2, 1, 3), (2, 4, 1), (2, 4, 1)), ((2, 4, 3), (2, 4, 1), (1, 1, 1))], ids=str
)
def test_the_modulated_fft(shape, inverse, leading):
    values, before, after = (torch.randn(*each, *shape, dtype=torch.complex64) for each in leading)
    transform = np.fft.ifft2 if inverse else np.fft.fft2
    expected = transform((values * before).numpy().astype(complex), norm="ortho") * after.numpy()
    np.testing.assert_allclose(modulated_fft(values, before, after, inverse), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("seed", range(6))
def test_the_separable_product_of_banded_matrices_with_empty_rows(dtype, seed):
    sizes = np.random.default_rng(seed).integers(16, 70, (2, 2))
    y, z = (torch.randn(*size).triu(-seed * 9).tril(seed * 4) for size in sizes)
    images = torch.randn(2, 3, *sizes[:, 1], dtype=dtype)
    expected = y.double().numpy() @ images.numpy() @ z.double().numpy().T
    np.testing.assert_allclose(separable(y, z, images), expected, atol=1e-5 * expected.std())
