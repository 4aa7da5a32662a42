"""What a steered model adds: its route, its misfit, the coils' refinement, and other solvers."""

import pytest
import torch
from admm_t2star.solvers.route import Route
from admm_t2star.solvers.steps.coils import refined
from admm_t2star.solvers.steps.equalise import DataTerm, equalised
from torch import nn

from admm_t2star import PhaseCoherentPrior, UnrolledADMM, load_model
from admm_t2star.solvers.signals.log_linear import (
    DecayFit,
    less_floor,
    plain_fit,
    with_contrast_restored,
)
from tests.support import check_gradients_of_the_five_weights, disc_problem, random_complex


def route_of(change, stages=10, extra=None, gaps=1):
    """The stages run when the one at each turn changes the echoes by `change(turn)` misfits."""
    route, level, taken = Route(stages, extra, gaps), 1.0, []
    for index, turn in route:
        level += 0.01 * change(turn)
        route.observe(torch.full((1, 2, 8, 8), level + 0j), torch.tensor([0.01]))
        taken.append(index)
    return taken


def test_a_scan_that_has_settled_skips_to_the_last_stages():
    assert route_of(lambda turn: 0) == [0, 1, 2, 3, 8, 9]


def test_a_nearly_full_scan_stops_where_a_sparse_one_goes_on():
    sparse, dense = (route_of(lambda turn: 0.1, gaps=gaps) for gaps in (1, 0.1))
    assert len(dense) == 6 < len(sparse)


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


@pytest.mark.parametrize("brightness", [1, 0.05])
def test_a_lesion_gets_its_contrast_back_and_flat_tissue_stays_smoothed(brightness):
    times, rate = torch.linspace(0.003, 0.037, 6).double(), torch.full((128, 128), 30.0).double()
    lesions = (torch.arange(128) % 16 < 3)[:, None] & (torch.arange(128) % 16 < 3)
    noise = random_complex(1, 6, 128, 128)
    noise *= 0.05 / noise.abs().square().mean().sqrt()
    sizes = brightness * (torch.exp(-times[:, None, None] * (rate + 45 * lesions)) + noise).abs()
    smoothed = torch.stack([torch.zeros_like(rate), (rate + 40 * lesions) * times.mean()])[None]
    restored = with_contrast_restored(DecayFit(smoothed), sizes, times, torch.tensor(0.05))
    found, plain = (maps[0, 1] / times.mean() for maps in (restored.maps, plain_fit(sizes, times)))
    assert abs(found[lesions].mean() - 75) < 0.6 * (75 - plain[lesions].mean()) < 4
    assert found[~lesions].std() < 0.1 * plain[~lesions].std()


def test_gradcheck_of_a_steered_model():
    prior = PhaseCoherentPrior(3, width=4, steered=True)
    nn.init.normal_(prior.refiner.leave, std=0.05)
    model = UnrolledADMM(prior, stages=3, steered=True).double()
    check_gradients_of_the_five_weights(model)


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
