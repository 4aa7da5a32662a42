import numpy as np
import pytest
import torch

from admm_t2star.operators.gridding import Gridding
from tests.operators.test_encodings import direct_dft
from tests.support import random_complex


@pytest.mark.parametrize("shape", [(1, 5), (32, 21), (63, 64)], ids=str)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_gridding_matches_a_direct_dft_up_to_the_edge_of_k_space(shape, dtype):
    images = random_complex(2, *shape).to(dtype)
    edges = torch.tensor([[0.5, -0.5], [-0.5, 0.5], [0, 0], [0.25, 0.125]])
    points = torch.cat([edges, torch.rand(60, 2) - 0.5]).to(images.real)
    expected = direct_dft(images.numpy(), points.double().numpy()) * np.prod(shape) ** 0.5
    found = Gridding(shape, points).forward(images, points)
    assert found.dtype == dtype
    assert np.linalg.norm(found.numpy() - expected) < 2e-4 * np.linalg.norm(expected)


def test_gridding_passes_gradients_both_ways_and_takes_real_samples():
    points = torch.rand(9, 2, dtype=torch.float64) - 0.5
    gridding, real = Gridding((5, 4), points), torch.rand(9, dtype=torch.float64)
    for transform, shape in ((gridding.forward, (2, 5, 4)), (gridding.adjoint, (2, 9))):
        values = random_complex(*shape).requires_grad_()
        assert torch.autograd.gradcheck(transform, (values, points), fast_mode=True)
    torch.testing.assert_close(gridding.adjoint(real, points), gridding.adjoint(real + 0j, points))
