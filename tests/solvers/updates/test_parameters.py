import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from admm_t2star import ContrastRestoringFit, ParameterUpdate, State
from admm_t2star.solvers.signals.log_linear import log_linear_fit
from tests.support import detail_matrix, random_complex, scalar, voxel_stage


@pytest.mark.slow
def test_the_parameter_update_matches_a_general_solver():
    shape, times, weights = (4, 4), scalar([0.004, 0.01, 0.019]), (0.02, 0.01)
    magnitudes = (1 + torch.rand(1, 1, *shape)) * torch.exp(-40 * times[:, None, None])
    magnitudes = magnitudes * (1 + 0.1 * torch.randn_like(magnitudes))
    phi, e = detail_matrix(shape, (1, 2)), magnitudes.view(3, -1).numpy()
    t = (times / times.mean()).numpy()[:, None]

    def objective(maps, rounding=0.0):
        h0, rate = maps.reshape(2, -1)
        norms = [np.sqrt((phi @ m) ** 2 + rounding).sum() for m in (h0, rate)]
        return (e**2 * (h0 - t * rate - np.log(e)) ** 2).sum() + np.dot(weights, norms)

    expected = np.zeros(32)
    for rounding in (1e-4, 1e-7, 1e-10):
        expected = minimize(objective, expected, args=(rounding,)).x
    stage = voxel_stage(times, lambda2=scalar(weights[0]), lambda3=scalar(weights[1]))
    found = ParameterUpdate(2000, (1, 2), tolerance=1e-9)(magnitudes, State(magnitudes), stage)
    assert objective(found.numpy()) <= objective(expected) + 1e-6
    np.testing.assert_allclose(found.flatten(), expected, atol=3e-3)


@pytest.mark.parametrize("brightness", [1, 0.05])
def test_a_lesion_gets_its_contrast_back_and_flat_tissue_stays_smoothed(brightness):
    times, rate = torch.linspace(0.003, 0.037, 6).double(), torch.full((128, 128), 30.0).double()
    lesions = (torch.arange(128) % 16 < 3)[:, None] & (torch.arange(128) % 16 < 3)
    noise = random_complex(1, 6, 128, 128)
    noise *= 0.05 / noise.abs().square().mean().sqrt()
    magnitudes = (
        brightness * (torch.exp(-times[:, None, None] * (rate + 45 * lesions)) + noise).abs()
    )
    smoothed = torch.stack([torch.zeros_like(rate), (rate + 40 * lesions) * times.mean()])[None]
    fit, state = ContrastRestoringFit(), State(magnitudes, memory={"prior_error": scalar([0.05])})
    fit.solve = lambda *_: (smoothed, None)
    both = fit(magnitudes, state, voxel_stage(times)), log_linear_fit(magnitudes, times)[0]
    found, plain = (maps[0, 1] / times.mean() for maps in both)
    assert abs(found[lesions].mean() - 75) < 0.6 * (75 - plain[lesions].mean()) < 4
    assert found[~lesions].std() < 0.1 * plain[~lesions].std()
