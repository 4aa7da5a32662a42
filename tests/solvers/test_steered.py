"""What a steered model adds: its route, its misfit, the coils' refinement, and other solvers."""

import pytest
import torch
from torch import nn

from admm_t2star import PhaseCoherentPrior, UnrolledADMM, load_model
from admm_t2star.solvers.route import Route
from admm_t2star.solvers.steps.coils import refined
from admm_t2star.solvers.steps.decay import less_floor
from admm_t2star.solvers.steps.equalise import DataTerm, equalised
from admm_t2star.solvers.unrolled import WEIGHT_NAMES
from tests.support import disc_problem, random_complex


def route_of(change, stages=10, extra=None):
    """The stages run when the one at each turn changes the echoes by `change(turn)` misfits."""
    route, level, taken = Route(stages, extra), 1.0, []
    for turn, index in enumerate(route):
        level += 0.01 * change(turn)
        route.observe(torch.full((1, 2, 8, 8), level + 0j), torch.tensor([0.01]))
        taken.append(index)
    return taken


def test_a_scan_that_has_settled_skips_to_the_last_stages():
    assert route_of(lambda turn: 0) == [0, 1, 2, 3, 8, 9]


def test_a_hard_scan_goes_on_until_it_settles_but_not_for_ever():
    assert route_of(lambda turn: turn < 10) == [*range(8), 6, 7, 6, 7, 8, 9]
    assert 14 < len(route_of(lambda turn: 1)) < 40


@pytest.mark.parametrize(
    ("stages", "extra", "expected"),
    [(10, 0, range(10)), (10, -2, [*range(6), 8, 9]), (5, None, range(5)), (2, 4, range(2))],
)
def test_fixed_routes(stages, extra, expected):
    assert route_of(lambda turn: 1, stages, extra) == list(expected)


@torch.no_grad()
@pytest.mark.parametrize("extra", [-4, 3])
def test_run_stages_gives_one_state_for_each_stage_on_any_route(extra):
    problem, model = disc_problem((20, 20))[0], load_model().double()
    model.extra_stages = extra
    outputs, solution = list(model.run_stages(problem)), model(problem)
    assert len(outputs) == 10 and len(solution.history["change"]) == 9 + extra
    torch.testing.assert_close(outputs[-1].state.echoes, solution.echoes)


def test_constant_stages_change_neither_the_maps_nor_the_later_gradients():
    problem, model, found = disc_problem((20, 20))[0], load_model().double(), []
    model.extra_stages = 0
    for model.constant_stages in (0, 6):
        total = model(problem).s0.sum()
        found.append((total, torch.autograd.grad(total, model.log_weights["lambda1"].value)[0]))
    (whole, slopes), (cut, fewer) = found
    torch.testing.assert_close((cut, fewer[6:]), (whole, slopes[6:]))
    assert slopes[:6].all() and not fewer[:6].any()


@pytest.mark.parametrize("rate", [0.2, 0.9])
def test_the_misfit_is_the_size_of_a_random_error_at_any_rate(rate):
    data = equalised(disc_problem((40, 40), rate=rate)[0])
    error = random_complex(1, 3, 40, 40)
    error *= 0.07 / error.abs().square().mean().sqrt()
    assert data.misfit(data.encoding.normal(error)).item() == pytest.approx(0.07, rel=0.05)


def test_refinement_finds_the_maps_that_made_the_samples():
    problem, s0, _ = disc_problem((40, 40), rate=0.4, noise=0, coils=6)
    true, echoes = problem.encoding.maps, (s0 * torch.ones(1, 3, 1, 1)).to(torch.complex128)
    ramp = torch.linspace(-0.2, 0.2, 40)[:, None] * random_complex(1, 6, 1, 1)
    wrong = true + ramp - true * (true.conj() * ramp).sum(1, keepdim=True)
    wrong = wrong / wrong.norm(dim=1, keepdim=True)
    samples = problem.encoding.forward(echoes)
    data, gain = refined(DataTerm(problem.encoding.with_maps(wrong), samples), echoes)
    before, after = ((x - true)[..., s0 > 0].norm() for x in (wrong, data.encoding.maps))
    assert after < 0.3 * before and gain > 0
    exact = DataTerm(problem.encoding, samples)
    assert refined(exact, echoes) == (exact, 0)


def test_taking_out_the_floor_undoes_the_bias_of_a_rician_magnitude():
    noise = random_complex(200_000)
    noise *= 0.1 / noise.abs().square().mean().sqrt()
    measured = (0.3 + noise).abs().square().mean().sqrt()
    assert measured > 0.315
    assert less_floor(measured, torch.tensor(0.1)).item() == pytest.approx(0.3, rel=0.01)


def test_gradcheck_of_a_steered_model():
    prior = PhaseCoherentPrior(3, width=4, steered=True)
    nn.init.normal_(prior.refiner.leave, std=0.05)
    model = UnrolledADMM(prior, stages=3, steered=True).double()
    problem, s0, _ = disc_problem()
    names = [f"log_weights.{name}.value" for name in WEIGHT_NAMES]

    def loss(*values):
        solution = torch.func.functional_call(model, dict(zip(names, values, strict=True)), problem)
        return (solution.r2star + solution.s0)[0][s0 > 0].mean()

    values = [model.get_parameter(name).detach().requires_grad_() for name in names]
    assert torch.autograd.gradcheck(loss, values, eps=1e-7, atol=1e-6)
    assert all(g.abs().sum() > 1e-5 for g in torch.autograd.grad(loss(*values), values))


@pytest.mark.parametrize("steered", [False, True])
def test_an_echo_solver_of_ones_own(steered):
    class Landweber(nn.Module):
        def __init__(self):
            super().__init__()
            self.step = nn.Parameter(torch.tensor(1.0))

        def forward(self, task):
            residual = task.zero_filled - task.encoding.normal(task.start)
            return task.start + self.step * residual

    problem = disc_problem()[0]
    options = {"stages": 3, "equalise": False, "steered": steered}
    model = UnrolledADMM(solver=Landweber(), **options).double()
    expected = start = problem.encoding.adjoint(problem.kspace)
    for _ in range(3):
        expected = expected + start - problem.encoding.normal(expected)
    solution = model(problem)
    torch.testing.assert_close(solution.echoes, expected)
    solution.s0.sum().backward()
    assert model.stages[0].solver.step.grad.abs() > 0
