import numpy as np
import torch
from scipy.optimize import lsq_linear

from admm_t2star import WaveletFrame
from admm_t2star.algorithms.prox import Budget, nonnegative_prox
from tests.support import detail_matrix, scalar


def test_prox_matches_a_bounded_least_squares_solver():
    shape, orders, threshold = (6, 5), (1, 2, 3), 0.15
    target = torch.randn(1, *shape, dtype=torch.float64) + 0.5
    # The dual: the nearest point to the target among Φᵀp − s, with |p| ≤ threshold and s ≥ 0.
    phi = detail_matrix(shape, orders)
    columns = np.hstack([phi.T, -np.eye(30)])
    bounds = ([-threshold] * len(phi) + [0] * 30, [threshold] * len(phi) + [np.inf] * 30)
    dual = lsq_linear(columns, target.flatten().numpy(), bounds, "bvls", tol=1e-14).x
    expected = target.flatten().numpy() - columns @ dual

    frame = WaveletFrame(target, orders)
    found, _ = nonnegative_prox(target, scalar(threshold), frame, Budget(3000, 1e-10), None)
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-4)
    assert (found == 0).any()
    one_shrinkage, _ = nonnegative_prox(target, scalar(threshold), frame, Budget(1), None)
    assert np.abs(one_shrinkage.flatten().numpy() - expected).max() > 0.01
