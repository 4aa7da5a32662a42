import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from admm_t2star import WaveletFrame
from admm_t2star.algorithms.prox import nonnegative_prox_step
from tests.support import detail_matrix, scalar


@pytest.mark.slow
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
    one_shrinkage, ours = nonnegative_prox_step(target, scalar(threshold), frame, None, False)
    for _ in range(3000):
        before = ours.image
        found, ours = nonnegative_prox_step(target, scalar(threshold), frame, ours, True)
        if (ours.image - before).abs().max() < 1e-9:
            break
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-4)
    assert (found == 0).any()
    assert np.abs(one_shrinkage.flatten().numpy() - expected).max() > 0.01
