"""Each compiled formula, in single precision, beside torch in double."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from admm_t2star import (
    ConjugateGradientEchoUpdate,
    ParameterUpdate,
    PhaseCoherentPrior,
    PriorContext,
    State,
)
from admm_t2star.kernels import compiled
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.elementwise import AIR_LEVEL, magnitude, power
from admm_t2star.operators.folded import FoldedSense
from admm_t2star.solvers.control.features import FEATURES
from admm_t2star.solvers.coupling import MagnitudeCoupling
from admm_t2star.solvers.priors.phase import aligned_phase
from admm_t2star.solvers.signals.log_linear import log_linear_fit
from tests.support import random_complex, voxel_stage

pytestmark = pytest.mark.usefixtures("every_kernel")
SIZES = pytest.mark.parametrize(("count", "shape"), [(2, (3, 5)), (7, (37, 30))], ids=str)


def single(x):
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def assert_precisions_agree(function, *arguments, tolerance=2e-5):
    expected = function(*arguments)
    with torch.no_grad():
        found = function(*map(single, arguments))
    for one, other in zip(found, expected, strict=True):
        assert one.shape == other.shape
        assert (one - other).abs().max() <= tolerance * other.abs().max()


def decaying(count, shape):
    """Two noisy slices whose first row is air, and unequally spaced echo times."""
    times = 0.004 * torch.tensor([1, 2, 3, 4, 5, 7, 9.0]).double()[:count]
    echoes = torch.exp((-40 + 90j) * times).view(-1, 1, 1) + 0.1 * random_complex(2, count, *shape)
    echoes[:, :, 0] *= 1e-3
    return echoes, times


@SIZES
def test_the_default_prior(count, shape):
    prior = PhaseCoherentPrior(2, width=6, steered=True).double()
    for parameter in prior.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)

    def answer(echoes, times, correction, features):
        context = PriorContext(
            stage=1,
            threshold=times.new_full((2, 1, 1, 1), 0.05),
            echo_times=times,
            features=features,
            correction=correction,
        )
        estimate = copy.deepcopy(prior).to(times.dtype)(echoes, context)
        return estimate.echoes, estimate.memory, estimate.covariance(correction)

    others = 0.05 * random_complex(2, count, *shape), torch.randn(2, len(FEATURES)).double()
    # With few echoes nothing lies outside the components, and its root magnifies rounding errors.
    tolerance = 1e-4 if count > 4 else 1e-3
    assert_precisions_agree(answer, *decaying(count, shape), *others, tolerance=tolerance)


@SIZES
def test_the_aligned_phase(count, shape):
    def phase(echoes, times, settings):
        return [aligned_phase(echoes, times, *settings)]

    settings = torch.tensor([1.2, 2.0, 0.5, 10.0]).double()
    assert_precisions_agree(phase, *decaying(count, shape), settings)


@SIZES
def test_the_parameter_update(count, shape):
    def fits(magnitudes, times, weight):
        stage = voxel_stage(times, lambda2=weight, lambda3=weight)
        return log_linear_fit(magnitudes, times)[0], ParameterUpdate(2, (1,))(
            magnitudes, State(magnitudes), stage
        )

    echoes, times = decaying(count, shape)
    assert_precisions_agree(fits, echoes.abs(), times, times.new_tensor(0.01), tolerance=1e-4)


@SIZES
def test_the_pull_towards_the_split_variable(count, shape):
    def pulled(echoes, rho, anchor):
        return [MagnitudeCoupling(rho, anchor).pull(echoes, rho / (2 + rho), AIR_LEVEL)]

    echoes, rho = decaying(count, shape)[0], torch.tensor([0.3, 2]).double().view(2, 1, 1, 1)
    assert_precisions_agree(pulled, echoes, rho, torch.rand(echoes.shape).double())


@pytest.mark.parametrize("shape", [(2, 3), (75, 230), (1100, 9)], ids=str)
def test_the_coarse_grid_and_the_magnitude(shape):
    def results(images):
        both = [coarsen(images.conj()), coarsen(images.real)]
        return *both, *(spread(x, shape) for x in both), magnitude(images.conj()), power(images)

    assert_precisions_agree(results, random_complex(2, *shape))


@pytest.mark.parametrize("folded", [False, True])
def test_the_last_conjugate_gradient_step_needs_only_the_energy(folded):
    mask, slices = torch.rand(2, 3, 12, 10) < 0.5, 1 if folded else 2

    def solved(maps, descent, weight):
        encoding = CartesianSense(maps, mask)
        encoding = FoldedSense(encoding) if folded else encoding
        stage = replace(
            voxel_stage(),
            problem=SimpleNamespace(kspace=descent[:slices]),
            data=SimpleNamespace(encoding=encoding),
            weights={"rho": weight, "penalty": weight},
        )
        if weight.dtype == torch.float64:  # the reference applies all of AᴴA
            descent = descent.clone().requires_grad_()
        update = ConjugateGradientEchoUpdate(3)
        return [update.correction(descent, lambda images: 0.5 * images, weight / 2, stage)]

    weight = torch.full((2, 1, 1, 1), 0.3).double()
    assert_precisions_agree(solved, *random_complex(2, *mask.shape), weight)


def test_a_value_that_is_not_a_number_stays_one():
    magnitudes = torch.rand(1, 3, 4, 4)
    magnitudes[0, 1, 2, 2] = torch.nan
    assert log_linear_fit(magnitudes, torch.tensor([1, 2, 3.0]))[0].isnan().sum() == 2


def test_arrays_of_the_wrong_size_are_refused():
    if not compiled.lanes:
        pytest.skip("torch checks its own")
    with pytest.raises(ValueError, match="do not fit"):
        compiled.voxelwise("power", [0, 0], [torch.ones(1, 1, 8) + 0j, torch.empty(7)])
