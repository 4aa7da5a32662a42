import numpy as np
import pytest
import torch

from admm_t2star import InputError, Problem
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.spin_echo import estimate_floor, fit_spin_echoes, solve_spin_echo_reference
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.solvers.signals.spin_echo import SpinEcho
from tests.spin_echoes import bloch_echoes, sum_of_squares

TIMES = 0.01 * torch.arange(1, 25)
# Squares of tissue, each with its own R2 and angle, and air beside them.
RATES, ANGLES, SIDE = np.array([[0.5], [12.0], [30.0]]), np.array([110, 145, 180]), 20
TISSUE = np.s_[..., : 3 * SIDE]


def squares(values):
    values = np.broadcast_to(values, (*values.shape[:-2], 3, 3)).repeat(SIDE, -1).repeat(SIDE, -2)
    return np.concatenate([values, 0 * values[..., :SIDE]], -1)


ECHOES, R2 = squares(bloch_echoes(RATES, ANGLES, 0.01, len(TIMES))), squares(RATES)


def images(sigma, coils=1):
    return torch.tensor(sum_of_squares(ECHOES, sigma, coils)[None]).float()


def by_square(values):
    return np.asarray(values)[TISSUE].reshape(3, SIDE, 3, SIDE).mean((1, 3))


def check(found):
    """Each square is right on average, and its intervals cover about 90% of its voxels."""
    r2 = found.r2star[0].numpy()
    assert np.allclose(by_square(r2), RATES, rtol=0.02, atol=0.02)
    covered = by_square(np.abs(r2 - R2) < found.uncertainty[0].numpy())
    assert covered.min() > 0.83
    assert 0.87 < covered.mean() < 0.93


@pytest.mark.parametrize(("sigma", "coils"), [(0.02, 1), (0.015, 16)])
def test_r2_is_unbiased_on_a_floor_and_its_interval_is_honest(sigma, coils):
    noise = NoiseFloor(sigma**2, 2 * coils * sigma**2)
    found = fit_spin_echoes(images(sigma, coils), TIMES, noise, SpinEcho())
    check(found)
    assert np.allclose(by_square(found.s0[0]), 1, atol=0.02)
    angles = by_square(found.parameters["refocusing_angle"][0])
    assert np.allclose(angles[:, :2], ANGLES[:2], atol=2)
    assert found.residual[0][TISSUE].median() < 4 * sigma
    assert not found.r2star[0, :, -SIDE // 2 :].any()


def test_the_interval_follows_noise_that_differs_from_the_stated():
    check(fit_spin_echoes(images(0.01), TIMES, NoiseFloor(0.007**2, 2 * 0.01**2), SpinEcho()))


@pytest.mark.parametrize("filled", [0, 1])
def test_masked_and_noise_free_images_give_finite_maps(filled):
    magnitudes = filled * torch.tensor(np.abs(ECHOES)[None]).float()
    found = fit_spin_echoes(magnitudes, TIMES, NoiseFloor(1e-10, 2e-10), SpinEcho())
    assert all(x.isfinite().all() for x in (found.s0, found.residual, found.uncertainty))
    assert np.allclose(found.r2star[0], filled * R2, rtol=0.01)


@pytest.mark.parametrize(
    ("coils", "masked", "source"),
    [(1, False, "air"), (16, False, "air"), (1, True, "one coil"), (16, True, "decays")],
)
def test_the_floor_is_found_and_stimulated_echoes_are_not_taken_for_noise(coils, masked, source):
    magnitudes = images(0.01, coils) * torch.tensor((R2 > 0) | (not masked))
    noise, found_in = estimate_floor(magnitudes, TIMES, SpinEcho())
    assert found_in == source
    assert noise.variance == pytest.approx(1e-4, rel=0.15)
    assert noise.power == pytest.approx(2e-4 * coils, rel=0.15)


def test_gradient_echo_times_are_refused():
    with pytest.raises(InputError, match="no CPMG train"):
        estimate_floor(images(0.01), TIMES - 0.0063, SpinEcho())


def test_the_reference_of_a_fully_sampled_scan_has_an_honest_interval():
    maps, axes = coil_maps(R2.shape, 3, 0), (-2, -1)
    kspace = np.fft.fft2(np.fft.ifftshift(ECHOES[:, None] * maps, axes), norm="ortho")
    noise = 0.015 * np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    problem = Problem.from_tensors(np.fft.fftshift(kspace, axes) + noise, TIMES, maps=maps)
    found = solve_spin_echo_reference(problem.to(torch.float32), SpinEcho())
    check(found)
    assert found.echoes.imag.any()
