import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from admm_t2star import (
    InputError,
    MagnitudePrior,
    PhaseCoherentPrior,
    Problem,
    UnrolledADMM,
    Weights,
    load_model,
)
from admm_t2star.operators.cartesian import CartesianSense
from tests.support import check_gradients_of_the_five_weights, disc_problem


@pytest.fixture(params=["phase-coherent", "paper"])
def model(request):
    if request.param == "paper":
        options = {"solver": "fista", "per_stage": False, "adaptive": False}
        return UnrolledADMM(MagnitudePrior(), stages=3, iterations=2, **options).double()
    prior = PhaseCoherentPrior(3, width=4)
    nn.init.normal_(prior.refiner.leave, std=0.05)
    nn.init.normal_(prior.refiner.log_gains.response, std=0.5)
    return UnrolledADMM(prior, stages=3, iterations=2).double()


@pytest.mark.slow
def test_gradcheck_of_the_five_weights(model):
    check_gradients_of_the_five_weights(model)


@pytest.mark.slow
def test_gradcheck_of_the_kspace(model):
    problem, s0, _ = disc_problem()

    def r2star(kspace):
        return model(replace(problem, kspace=kspace)).r2star[0][s0 > 0]

    assert torch.autograd.gradcheck(
        r2star, problem.kspace.requires_grad_(), eps=1e-8, fast_mode=True
    )


@pytest.mark.parametrize("signal", [1, 0], ids=["disc in air", "only air"])
def test_gradients_are_finite_in_air(model, signal):
    problem, s0, _ = disc_problem(rate=1, noise=0)
    kspace = (signal * problem.kspace).to(torch.complex64).requires_grad_()
    encoding = CartesianSense(
        (problem.encoding.maps * (s0 > 0)).to(kspace.dtype), problem.encoding.mask
    )
    solution = model.float()(Problem(kspace, encoding, problem.echo_times.float(), torch.zeros(1)))
    (solution.r2star + solution.s0 + solution.field_hz + solution.residual).sum().backward()
    assert all(t.grad.isfinite().all() for t in (kspace, *model.parameters()))


@pytest.mark.slow
def test_without_the_phase_gradient_the_papers_model_gives_the_overall_slope():
    problem, s0, r2star = disc_problem((20, 20), rate=0.2, noise=0.02)
    options = {"solver": "fista", "per_stage": False, "adaptive": False}
    model = UnrolledADMM(MagnitudePrior(), stages=5, iterations=5, **options).double()
    model.set_weights(lam=0.2, rho=0.5, lambda2=0.05)
    value = model.log_weights["lambda1"].value

    def loss(lambda1):
        model.set_weights(lambda1=lambda1)
        return (model(problem).r2star[0] - r2star)[s0 > 0].square().mean().log()

    with torch.no_grad():
        slope = (loss(0.01 * math.exp(0.1)) - loss(0.01 * math.exp(-0.1))) / 0.2
    exact = torch.autograd.grad(loss(0.01), value)[0]
    model.phase_gradient = False
    damped = torch.autograd.grad(loss(0.01), value)[0]
    assert abs(damped / slope - 1) < 0.2 < abs(exact / slope - 1)


def test_checkpointing_changes_no_gradient(model):
    problem, _, _ = disc_problem()
    gradients = []
    for model.checkpointing in (False, True):
        gradients.append(torch.autograd.grad(model(problem).s0.mean(), list(model.parameters())))
    torch.testing.assert_close(*gradients)


@torch.no_grad()
def test_slices_of_a_batch_do_not_mix(model):
    one, two = disc_problem()[0], disc_problem(rate=0.4, noise=0.03)[0]
    parts = [(p.kspace, p.encoding.maps, p.encoding.mask, p.noise) for p in (one, two)]
    kspace, maps, mask, noise = (torch.cat(pair) for pair in zip(*parts, strict=True))
    both = model(Problem(kspace, CartesianSense(maps, mask), one.echo_times, noise))
    torch.testing.assert_close(both.echoes, torch.cat([model(p).echoes for p in (one, two)]))


@torch.no_grad()
@pytest.mark.parametrize(
    "times", [(4, 20), (3, 5, 12, 25), range(3, 48, 3), (0.3, 0.9, 20)], ids=str
)
def test_the_shipped_model_takes_any_echoes_and_odd_sizes(times):
    problem, s0, r2star = disc_problem((37, 41), [t / 1000 for t in times], rate=0.5, noise=0.005)
    solution = load_model().double()(problem)
    assert ((solution.r2star[0] - r2star).abs() / r2star)[s0 > 0].mean() < 0.06
    expected_hz = 8 + 5 * torch.linspace(-1, 1, 37)[:, None]
    assert (solution.field_hz[0] - expected_hz)[s0 > 0].abs().mean() < 0.5


def test_a_custom_prior_needs_only_to_return_echoes():
    class Scaling(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(torch.tensor(0.9))

        def forward(self, echoes, context):
            return echoes * self.factor

    model = UnrolledADMM(Scaling(), stages=2).double()
    model(disc_problem()[0]).s0.sum().backward()
    assert model.prior.factor.grad.abs() > 0


def test_setting_a_weight_keeps_the_differences_between_stages():
    model = load_model()
    before = model.log_weights["rho"].value.diff()
    model.set_weights(rho=0.5)
    assert model.weights.rho == pytest.approx(0.5)
    torch.testing.assert_close(model.log_weights["rho"].value.diff(), before)


@torch.no_grad()
def test_without_lambda_the_split_variable_is_the_magnitude_and_the_dual_is_zero():
    problem, set_later = disc_problem()[0].to(torch.float32), load_model()
    assert next(set_later.run_stages(problem)).state.dual.abs().max() > 1e-4
    set_later.set_weights(lam=0)
    for model in (set_later, UnrolledADMM(stages=3, weights=Weights(lam=0))):
        for output in list(model.run_stages(problem))[:2]:
            torch.testing.assert_close(
                output.state.split, output.state.echoes.abs(), atol=1e-4, rtol=0
            )
            assert output.state.dual.abs().max() < 1e-4
        assert model(problem).r2star.isfinite().all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: UnrolledADMM(preset="best"), "default, paper"),
        (lambda: UnrolledADMM(preset="modl", steered=True), "choose a preset"),
        (lambda: UnrolledADMM(stages=1), "at least 2 stages"),
        (lambda: UnrolledADMM().set_weights(lambda4=1), "use lambda1"),
        (lambda: UnrolledADMM().set_weights(lam=-1), "positive"),
        (lambda: Weights(rho=0), "positive"),
    ],
)
def test_bad_settings_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


@torch.no_grad()
def test_the_shipped_prior_works_in_a_fresh_model():
    problem, s0, r2star = disc_problem((24, 24))
    found = UnrolledADMM(load_model().prior)(problem.to(torch.float32))
    assert (found.r2star[0] / r2star - 1)[s0 > 0].abs().mean() < 0.06
