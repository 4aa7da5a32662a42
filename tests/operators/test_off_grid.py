import numpy as np
import pytest
import torch

from admm_t2star.operators.off_grid import OffGridFourier
from tests.operators.test_encodings import direct_dft
from tests.support import random_complex


def scattered_points():
    edges = torch.tensor([[0.5, -0.5], [-0.5, 0.5], [0, 0], [0.25, 0.125]])
    return torch.cat([edges, torch.rand(60, 2) - 0.5])


@pytest.mark.parametrize("precompute", [False, True])
@pytest.mark.parametrize("shape", [(1, 5), (63, 64)], ids=str)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_transform_matches_a_direct_dft_up_to_the_edge_of_k_space(shape, dtype, precompute):
    images = random_complex(2, *shape).to(dtype)
    points = scattered_points().to(images.real)
    expected = direct_dft(images.numpy(), points.double().numpy()) * np.prod(shape) ** 0.5
    found = OffGridFourier(points, shape, precompute).forward(images[None])[0]
    assert found.dtype == dtype
    assert np.linalg.norm(found.numpy() - expected) < 2e-4 * np.linalg.norm(expected)


def test_the_sparse_matrices_are_valid_and_equal_to_the_tables():
    points = scattered_points().double()
    tables, matrices = (OffGridFourier(points, (32, 21), sparse) for sparse in (False, True))
    images, samples = random_complex(2, 3, 32, 21), random_complex(2, 3, len(points))
    torch.testing.assert_close(matrices.forward(images), tables.forward(images))
    torch.testing.assert_close(matrices.adjoint(samples), tables.adjoint(samples))
    rows = matrices._matrices[0][0]
    parts = (rows.crow_indices(), rows.col_indices(), rows.values())
    torch.sparse_csr_tensor(*parts, rows.shape, check_invariants=True)


def test_gradients_pass_both_ways():
    fourier = OffGridFourier(torch.rand(9, 2, dtype=torch.float64) - 0.5, (5, 4), precompute=True)
    for transform, shape in ((fourier.forward, (1, 2, 5, 4)), (fourier.adjoint, (1, 2, 9))):
        values = random_complex(*shape).requires_grad_()
        assert torch.autograd.gradcheck(transform, values, fast_mode=True)
