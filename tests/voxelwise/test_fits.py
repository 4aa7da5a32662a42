import numpy as np
import pytest
from scipy.optimize import least_squares, nnls

from admm_t2star.voxelwise.least_squares import gram, solve
from admm_t2star.voxelwise.magnitude_fit import fit_magnitudes
from admm_t2star.voxelwise.noise import half_widths, noise_level
from admm_t2star.voxelwise.phases import COMMON_PHASE, SEPARATE_PHASES
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.voxel_fit import fit_voxels
from admm_t2star.water_fat.start import choose_phases
from tests.water_fat.phantom import SIX_AT_3T, floor_of, model_at, noisy, signal

MODEL = model_at(3, SIX_AT_3T)


def test_elimination_equals_lapack():
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(5, 12, 30)) * np.logspace(-3, 3, 5)[:, None, None]
    normal, right = gram(jacobian), rng.normal(size=(5, 30))
    expected = np.linalg.solve(np.einsum("prv,qrv->vpq", jacobian, jacobian), right.T[..., None])
    np.testing.assert_allclose(solve(normal, right), expected[..., 0].T, rtol=1e-2)


@pytest.mark.parametrize("phases", [COMMON_PHASE, SEPARATE_PHASES])
def test_the_fit_reaches_the_minimum_that_scipy_finds(phases):
    rng = np.random.default_rng(1)
    fraction, r2star, field = rng.uniform([10, 10, -900], [90, 400, 900], (12, 3)).T
    echoes = noisy(np.exp(1j) * signal(MODEL, fraction, r2star, field), 0.02)
    fit = fit_voxels(echoes, MODEL, field + 25, phases=phases)

    def residual(parameters, measured):
        water, fat, rate, hz, *angles = parameters
        mixture = water * np.exp(1j * angles[0]) + fat * np.exp(1j * angles[-1]) * MODEL.species[1]
        return (mixture * np.exp((2j * np.pi * hz - rate) * MODEL.times) - measured).view(float)

    for n, measured in enumerate(echoes.T):
        start = [1 - fraction[n] / 100, fraction[n] / 100, r2star[n], field[n]]
        start += [1] * (phases.count(2) - 2)
        best = least_squares(residual, start, args=(measured,), method="lm", x_scale="jac")
        assert fit.squared_residual[n] == pytest.approx(2 * best.cost, rel=1e-3)
        assert fit.r2star[n] == pytest.approx(best.x[2], abs=0.3)
        assert fit.fat_fraction[n] == pytest.approx(100 * best.x[1] / best.x[:2].sum(), abs=0.1)
    squares = (abs(fit.echoes(MODEL) - echoes) ** 2).sum(0)
    np.testing.assert_allclose(squares, fit.squared_residual, rtol=1e-2)


def test_the_grid_of_residuals_equals_nonnegative_least_squares():
    grid, echoes = ResidualGrid(MODEL), noisy(signal(MODEL, 30, 80, 130), 0.05)
    table = grid.residuals(echoes[:, None])[0]
    for label in np.argsort(table)[[4, 10, 25, 40]]:
        least = np.inf
        for rate in grid.rates:
            basis = MODEL.species * np.exp((2j * np.pi * grid.fields[label] - rate) * MODEL.times)
            for phase in np.linspace(0, 2 * np.pi, 90):
                turned = (echoes * np.exp(1j * phase)).astype(complex)
                least = min(least, nnls(basis.view(float).T, turned.view(float))[1] ** 2)
        assert table[label] == pytest.approx(least / np.sum(abs(echoes) ** 2), abs=0.011)


@pytest.mark.parametrize("fraction", [0, 100])
def test_noise_does_not_bias_pure_water_or_fat(fraction):
    echoes = noisy(signal(MODEL, np.full(3000, fraction), 40), 0.1)
    common, separate = (
        fit_voxels(echoes, MODEL, np.zeros(3000), phases=phases).fat_fraction.mean()
        for phases in (COMMON_PHASE, SEPARATE_PHASES)
    )
    assert abs(common - fraction) < 0.5
    assert abs(separate - fraction) > 4


@pytest.mark.parametrize("kind", ["common", "separate", "magnitudes", "three echoes"])
def test_intervals_cover_the_truth_nine_times_in_ten_under_uneven_noise(kind):
    model = model_at(1.5, [1.2, 2.8, 4.4]) if kind == "three echoes" else MODEL
    rng, shape = np.random.default_rng(2), (48, 48, 1)
    fraction = rng.uniform(10, 35 if kind == "magnitudes" else 90, shape)
    r2star, deviation = rng.uniform(20, 250, shape), np.linspace(0.005, 0.02, 48)[:, None, None]
    echoes = noisy(signal(model, fraction, r2star) / deviation, 1) * deviation
    if kind == "magnitudes":
        fit = fit_magnitudes(abs(echoes), model)
    else:
        phases = SEPARATE_PHASES if kind == "separate" else COMMON_PHASE
        fit = fit_voxels(echoes, model, np.zeros(shape), phases=phases)
    widths = half_widths(fit, np.ones(shape, bool))
    for error, width in zip(
        (fit.r2star - r2star, fit.fat_fraction - fraction), widths, strict=True
    ):
        for half in np.split(abs(error) < width, 2):
            assert 0.85 < half.mean() < 0.94


def test_the_noise_level_is_that_of_the_simulation():
    echoes = noisy(700 * signal(MODEL, np.full(2000, 40), 50), 14)
    assert noise_level(fit_voxels(echoes, MODEL, np.zeros(2000))) == pytest.approx(14, rel=0.03)


def test_magnitudes_give_the_answer_with_more_water():
    fit = fit_magnitudes(abs(signal(MODEL, np.array([0, 12, 40, 85]), 70)), MODEL)
    np.testing.assert_allclose(fit.fat_fraction[:3], [0, 12, 40], atol=0.2)
    np.testing.assert_allclose(fit.r2star[:3], 70, atol=0.5)
    assert 5 < fit.fat_fraction[3] < 30


@pytest.mark.parametrize("coils", [1, 8])
def test_the_noise_floor_no_longer_lowers_r2star(coils):
    model = model_at(1.5, 1 + 1.2 * np.arange(10))
    clean = signal(model, np.full((coils, 1500), 15), 450) / coils**0.5
    magnitudes = np.linalg.norm(noisy(clean, 0.025), axis=1)
    fit = fit_magnitudes(magnitudes, model, floor_of(0.025, coils))
    assert np.median(fit.r2star) == pytest.approx(450, rel=0.015)
    assert np.median(fit.fat_fraction) == pytest.approx(15, abs=1)
    assert np.median(fit_magnitudes(magnitudes, model).r2star) < 0.98 * 450


@pytest.mark.parametrize(
    ("lead", "r2star", "expected"),
    [(0, 40, COMMON_PHASE), (0, 1000, COMMON_PHASE), (0.4, 40, SEPARATE_PHASES)],
)
def test_phases_are_separate_only_if_the_data_say_so(lead, r2star, expected):
    share = np.linspace(0, 1, 1000)
    water, fat = (signal(MODEL, fraction, r2star)[:, None] for fraction in (0, 100))
    echoes = noisy((1 - share) * water + share * np.exp(1j * lead) * fat, 0.02)
    phases, found = choose_phases(echoes, MODEL, np.zeros(1000), 0.02)
    assert phases is expected
    assert found == pytest.approx(lead, abs=0.05)
