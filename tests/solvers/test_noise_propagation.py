import numpy as np
import pytest
import torch

from admm_t2star import Simulation, reconstruct
from admm_t2star.solvers.noise_propagation import r2star_deviation
from admm_t2star.solvers.signals.log_linear import log_linear_fit
from tests.support import random_complex

TIMES = torch.tensor([0.003, 0.007, 0.015, 0.03]).double()


@pytest.mark.parametrize("kept", [1.0, torch.tensor([1.0, 1, 1, 0]).view(4, 1, 1)])
def test_the_deviation_is_the_scatter_of_repeated_fits(kept):
    clean = torch.exp(-TIMES.view(1, 4, 1, 1) * torch.tensor([5.0, 40, 70]).view(3, 1))
    noisy = (clean + 0.01 * random_complex(1, 4, 3, 20000)).abs()
    scatter = log_linear_fit(noisy, TIMES, torch.as_tensor(kept))[0][0, 1].std(1) / TIMES.mean()
    predicted = r2star_deviation(clean, TIMES, torch.tensor([0.01]), kept)
    torch.testing.assert_close(predicted.flatten(), scatter, rtol=0.02, atol=0)


def test_air_has_finite_values_and_gradients():
    air = torch.tensor([[0, 0, 0, 0], [1, 0, 0, 0], [2e-6] * 4]).T[None, :, None].requires_grad_()
    deviation = r2star_deviation(air, TIMES.float(), torch.tensor([0.02]))
    deviation.sum().backward()
    assert deviation.isfinite().all() and air.grad.isfinite().all()


@pytest.mark.parametrize("noise", [0.005, 0.03, 0.1])
def test_the_interval_of_the_reference_covers_nine_voxels_in_ten(noise):
    simulation = Simulation(shape=(64, 60), coils=6, rate=1, noise=noise, seed=4)
    maps, truth = reconstruct(simulation.kspace(), simulation.echo_times), simulation.truth()
    inside = np.squeeze(abs(maps.r2star - truth.r2star) <= maps.uncertainty)
    assert 0.85 < inside[truth.brain].mean() < 0.95
