"""The fit and the prox that work for any signal model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares, minimize

from admm_t2star import (
    ExactADMM,
    FreeParameter,
    InputError,
    MonoExponential,
    ReconstructionWarning,
    SignalModel,
    UnrolledADMM,
    fit_signal,
    load_model,
)
from tests.parts import Precessing, Stretched
from tests.support import disc_problem, random_complex, scalar

TIMES = scalar([0.002, 0.005, 0.01, 0.016, 0.025, 0.04])
T = TIMES.view(-1, 1, 1)


def test_the_generic_fit_of_one_exponential_is_the_closed_form():
    class Exponential(SignalModel):
        fit_steps = (8, 8)

        def predict(self, times, s0, r2star):
            return s0 * torch.exp(-times * r2star)

    observed = (torch.exp(-40 * T) + 0.03 * random_complex(2, 6, 4, 4)).abs()
    kept = (torch.arange(6) < 5).double().view(-1, 1, 1).expand_as(observed)
    expected = MonoExponential().fit(observed, TIMES, kept)
    found = Exponential().fit(observed, TIMES, kept, earlier=expected[0] + 0.5)
    torch.testing.assert_close((found[0], vars(found[1])), (expected[0], vars(expected[1])))


def test_a_stretched_exponential_is_fitted_as_scipy_fits_it():
    beta = torch.linspace(0.6, 1.4, 5).double()
    observed = (torch.exp(-((40 * T) ** beta)) + 0.01 * random_complex(6, 1, 5)).abs()
    found, t = fit_signal(observed, TIMES, Stretched()), TIMES.numpy()
    fitted = torch.cat([found.s0[0], found.r2star[0], found.parameters["beta"][0]])
    for x, ours in zip(observed[:, 0].T.numpy(), fitted.T, strict=True):
        best = least_squares(lambda p, x=x: x * (np.log(p[0] / x) - (t * p[1]) ** p[2]), [1, 40, 1])
        np.testing.assert_allclose(ours, best.x, rtol=1e-3)


def test_a_complex_model_is_fitted_as_scipy_fits_it():
    hertz = torch.linspace(-8, 8, 5).double()
    echoes = torch.exp(0.3j + T * (2j * torch.pi * hertz - 40)) + 0.02 * random_complex(6, 1, 5)
    found, t = fit_signal(echoes, TIMES, Precessing()), TIMES.numpy()
    fitted = torch.cat([found.s0, found.r2star, found.parameters["phase"], found.field_hz])[:, 0]

    def residual(p, x):
        return (p[0] * np.exp(1j * p[2] + t * (2j * np.pi * p[3] - p[1])) - x).view(float)

    for x, ours in zip(echoes[:, 0].T.numpy(), fitted.T, strict=True):
        best = least_squares(residual, [1, 40, 0, 0], args=(x,))
        np.testing.assert_allclose(ours, best.x, rtol=1e-3, atol=1e-3)


def test_a_parameter_stays_within_its_bounds():
    found = fit_signal(torch.exp(-((30 * T) ** 3)), TIMES, Stretched())
    assert found.parameters["beta"].item() == 2 and found.r2star.item() == pytest.approx(
        30, rel=0.2
    )


def test_the_complex_prox_minimises_its_objective():
    target, predicted = 0.3 + 1j, -0.5 + 0.2j
    best = minimize(
        lambda e: abs(complex(*e) - predicted) ** 2 + 3 * abs(complex(*e) - target) ** 2, [0, 0]
    )
    assert Precessing().prox(target, predicted, 3) == pytest.approx(complex(*best.x), abs=1e-5)


DRIVERS = {
    "unrolled": lambda **parts: UnrolledADMM(preset="default", stages=4, **parts),
    "exact": lambda **parts: ExactADMM(max_iterations=10, tolerance=2e-3, **parts),
}


@torch.no_grad()
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_stretched_exponential_in_each_driver(driver):
    problem, s0, r2star = disc_problem((20, 20), TIMES.tolist(), rate=0.7, coils=6)
    kspace = problem.encoding.forward((s0 * torch.exp(-((T * r2star) ** 0.7)) + 0j)[None])
    problem = replace(problem, kspace=kspace).to(torch.float32)
    own, plain = (DRIVERS[driver](signal=kind())(problem) for kind in (Stretched, MonoExponential))
    assert (own.parameters["beta"][0] - 0.7)[s0 > 0].abs().mean() < 0.05
    errors = [(found.s0[0] / s0 - 1)[s0 > 0].abs().mean() for found in (own, plain)]
    assert errors[0] < 0.5 * errors[1]


@torch.no_grad()
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_complex_model_in_each_driver(driver):
    problem, s0, r2star = disc_problem((20, 20), TIMES[:5].tolist(), rate=0.7, coils=6)
    found = DRIVERS[driver](signal=Precessing())(problem.to(torch.float32))
    hertz = 8 + 5 * torch.linspace(-1, 1, 20)[:, None]
    assert (found.r2star[0] / r2star - 1)[s0 > 0].abs().mean() < 0.05
    assert (found.field_hz[0] - hertz)[s0 > 0].abs().mean() < 0.3
    assert found.parameters["phase"][0][s0 > 0].abs().mean() < 0.03


def gaussian(sigma, base=SignalModel, formula=lambda decay: decay):
    class Gaussian(base):
        free_parameters = {"sigma": sigma}

        def predict(self, times, s0, r2star, sigma):
            return formula(s0 * torch.exp(-times * r2star - (sigma * times) ** 2))

    return Gaussian()


GAUSSIAN_ECHOES = (500 * torch.exp(-30 * T - (25 * T) ** 2)).expand(6, 2, 2)


@pytest.mark.parametrize("scale", [1, 40, 400])
def test_the_fit_does_not_depend_on_a_parameters_scale(scale):
    found = fit_signal(GAUSSIAN_ECHOES, TIMES, gaussian(FreeParameter(10.0, 0, scale=scale)))
    assert found.r2star.mean() == pytest.approx(30, rel=0.005)
    assert found.parameters["sigma"].mean() == pytest.approx(25, rel=0.005)


def test_a_fit_that_stops_short_warns():
    signal = gaussian(FreeParameter(10.0))
    signal.fit_steps = (1, 1)
    with pytest.warns(ReconstructionWarning, match="has not settled"):
        fit_signal(GAUSSIAN_ECHOES, TIMES, signal)


@pytest.mark.parametrize(
    ("signal", "words"),
    [
        (gaussian(FreeParameter(10, 10, 10)), "low < high"),
        (gaussian(FreeParameter(10), formula=lambda decay: decay + 0.1), "in proportion to s0"),
        (gaussian(FreeParameter(10), formula=lambda decay: decay + 0j), "ComplexSignalModel"),
    ],
)
def test_a_model_that_would_give_wrong_maps_is_refused(signal, words):
    with pytest.raises(InputError, match=words):
        fit_signal(GAUSSIAN_ECHOES, TIMES, signal)


def test_a_learned_signal_model_joins_the_shipped_weights():
    signal = gaussian(FreeParameter(10.0))
    signal.own = torch.nn.Parameter(torch.tensor(3.0))
    assert load_model(signal=signal).signal.own == 3
    with pytest.raises(InputError, match="give an instance"):
        load_model(signal=MonoExponential)
