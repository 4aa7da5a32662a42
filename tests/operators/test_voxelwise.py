"""Each compiled formula, in single precision, beside torch in double."""

import copy

import pytest
import torch
from admm_t2star.solvers.conditions import STEERED_FEATURES
from admm_t2star.solvers.phase import smooth_phase
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient
from admm_t2star.solvers.steps.echo_cg import _drawn

from admm_t2star import PhaseCoherentPrior, PriorContext
from admm_t2star.algorithms.prox import Budget
from admm_t2star.operators import compiled
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.elementwise import magnitude, power
from admm_t2star.operators.folded import FoldedSense
from admm_t2star.solvers.signals.log_linear import decay_step, plain_fit
from tests.support import random_complex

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
def test_the_steered_prior(count, shape):
    prior = PhaseCoherentPrior(2, width=6, steered=True).double()
    for parameter in prior.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)

    def answer(echoes, times, correction, conditions):
        context = PriorContext(
            stage=1,
            threshold=times.new_full((2, 1, 1, 1), 0.05),
            echo_times=times,
            conditions=conditions,
            correction=correction,
        )
        estimate = copy.deepcopy(prior).to(times.dtype)(echoes, context)
        return estimate.echoes, estimate.memory, estimate.covariance(correction)

    others = 0.05 * random_complex(2, count, *shape), torch.randn(2, STEERED_FEATURES).double()
    # With few echoes nothing lies outside the components, and its root magnifies rounding errors.
    tolerance = 1e-4 if count > 4 else 1e-3
    assert_precisions_agree(answer, *decaying(count, shape), *others, tolerance=tolerance)


@SIZES
def test_the_aligned_phase(count, shape):
    def phase(echoes, times, settings):
        return [smooth_phase(echoes, times, *settings)]

    settings = torch.tensor([1.2, 2.0, 0.5, 10.0]).double()
    assert_precisions_agree(phase, *decaying(count, shape), settings)


@SIZES
def test_the_decay_step(count, shape):
    def fits(sizes, times, weight):
        fit = decay_step(sizes, times, weight, weight, (1,), Budget(2))
        return plain_fit(sizes, times), fit.maps

    echoes, times = decaying(count, shape)
    assert_precisions_agree(fits, echoes.abs(), times, times.new_tensor(0.01), tolerance=1e-4)


@SIZES
def test_the_pull_towards_the_split_variable(count, shape):
    def drawn(echoes, rho, anchor):
        return [_drawn(echoes, Coupling(rho, anchor), True)]

    echoes, rho = decaying(count, shape)[0], torch.tensor([0.3, 2]).double().view(2, 1, 1, 1)
    assert_precisions_agree(drawn, echoes, rho, torch.rand(echoes.shape).double())


@pytest.mark.parametrize("shape", [(2, 3), (75, 230), (1100, 9)], ids=str)
def test_the_coarse_grid_and_the_magnitude(shape):
    def results(images):
        both = [coarsen(images.conj()), coarsen(images.real)]
        return *both, *(spread(x, shape) for x in both), magnitude(images.conj()), power(images)

    assert_precisions_agree(results, random_complex(2, *shape))


@pytest.mark.parametrize("folded", [False, True])
def test_the_last_conjugate_gradient_step_needs_only_the_energy(folded):
    mask = torch.rand(2, 3, 12, 10) < 0.5

    def solved(maps, residual, estimate, weight, anchor):
        encoding = CartesianSense(maps, mask)
        encoding = FoldedSense(encoding) if folded else encoding
        terms = (lambda images: 0.5 * images, weight, Coupling(weight, anchor))
        return [conjugate_gradient(encoding, residual, estimate, *terms, 3)]

    weight, anchor = torch.full((2, 1, 1, 1), 0.3).double(), torch.rand(mask.shape).double()
    assert_precisions_agree(solved, *random_complex(3, *mask.shape), weight, anchor)


def test_a_value_that_is_not_a_number_stays_one():
    sizes = torch.rand(1, 3, 4, 4)
    sizes[0, 1, 2, 2] = torch.nan
    assert plain_fit(sizes, torch.tensor([1, 2, 3.0])).isnan().sum() == 2


def test_arrays_of_the_wrong_size_are_refused():
    if not compiled.lanes:
        pytest.skip("torch checks its own")
    with pytest.raises(ValueError, match="do not fit"):
        compiled.voxelwise("power", [0, 0], [torch.ones(1, 1, 8) + 0j, torch.empty(7)])
