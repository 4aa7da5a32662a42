"""The arguments and attributes of earlier releases."""

import copy
import pickle
import runpy
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from torch import nn

from admm_t2star import (
    InputError,
    PhaseCoherentPrior,
    PriorContext,
    PriorEstimate,
    ReconstructionWarning,
    UnrolledADMM,
    load_model,
)
from tests.support import (
    STORED,
    WEIGHTS_2,
    check_gradients_of_the_five_weights,
    disc_problem,
    relative_error,
)


def test_constant_stages_change_neither_the_maps_nor_the_later_gradients():
    problem, model, found = disc_problem((20, 20))[0], load_model(WEIGHTS_2).double(), []
    model.extra_stages = 0
    for model.constant_stages in (0, 6):
        total = model(problem).s0.sum()
        found.append((total, torch.autograd.grad(total, model.log_weights["lambda1"].value)[0]))
    (whole, slopes), (cut, fewer) = found
    torch.testing.assert_close((cut, fewer[6:]), (whole, slopes[6:]))
    assert slopes[:6].all() and not fewer[:6].any()


@pytest.mark.slow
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
    with pytest.warns(ReconstructionWarning, match="prior's error") if steered else nullcontext():
        solution = model(problem)
    torch.testing.assert_close(solution.echoes, expected)
    solution.s0.sum().backward()
    assert model.solver.step.grad.abs() > 0


class GradientStep(nn.Module):
    def forward(self, task):
        self.task = task
        slope = task.encoding.normal(task.start) - task.zero_filled
        return task.prior(task.start - 0.5 * slope, 0.5).echoes


class Recording(nn.Module):
    def __init__(self):
        super().__init__()
        self.contexts = []

    def forward(self, echoes, context):
        self.contexts.append(context)
        return PriorEstimate(echoes, memory=len(self.contexts))


@pytest.mark.parametrize(
    ("arguments", "attributes", "summary"),
    [
        ({}, ("cg", 2, False, True), "10 stages of 2 cg steps"),
        ({"steered": True, "stages": 4}, ("cg", 2, True, True), "4 steered stages of 2 cg steps"),
        ({"equalise": False, "iterations": 3}, ("cg", 3, False, False), "10 stages of 3 cg steps"),
        (
            {"solver": "fista", "steered": True},
            ("fista", 2, False, False),
            "10 stages of 2 fista steps",
        ),
        (
            {"solver": (own := GradientStep())},
            (own, 2, False, True),
            "10 stages of 2 GradientStep steps",
        ),
        (
            {"solver": own, "iterations": 5},
            (own, 5, False, True),
            "10 stages of 5 GradientStep steps",
        ),
    ],
)
def test_the_attributes_and_the_summary_are_the_releases(arguments, attributes, summary):
    model = UnrolledADMM(**arguments)
    assert (model.solver, model.iterations, model.steered, model.equalise) == attributes
    assert model.summary() == f"{summary}, PhaseCoherentPrior"
    assert (model.phase_gradient, model.checkpointing) == (True, False)
    assert (model.extra_stages, model.constant_stages) == (None, 0)


@torch.no_grad()
@pytest.mark.parametrize("width", [0, 4])
def test_the_first_prior_can_be_subclassed_copied_and_pickled(width):
    class Mine(PhaseCoherentPrior):
        def shrink(self, *arguments):
            return 0 * super().shrink(*arguments)

    prior, problem = PhaseCoherentPrior(2, width), disc_problem()[0].to(torch.float32)
    assert not prior.steered and prior.log_phase.response.shape == (2, 3, 5)
    assert not [name for name in prior.state_dict() if "brightness" in name or "common" in name]
    priors = prior, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior)), Mine(2, width)
    plain, copied, pickled, mine = (UnrolledADMM(x, stages=2)(problem).echoes for x in priors)
    assert plain.equal(copied) and plain.equal(pickled) and not torch.allclose(plain, mine)


def test_an_unknown_solver_is_refused():
    with pytest.raises(InputError, match="'cg' or 'fista'"):
        UnrolledADMM(solver="lbfgs")


@pytest.mark.parametrize("phase_gradient", [True, False])
def test_what_a_solver_and_a_prior_are_told(phase_gradient):
    model = UnrolledADMM(Recording(), stages=3, solver=GradientStep()).double()
    model.phase_gradient = phase_gradient
    *_, before, _ = model.run_stages(disc_problem()[0])
    task, context = model.solver.task, model.prior.contexts[-1]
    assert task.phase_gradient == context.phase_gradient == phase_gradient
    assert task.start is before.state.echoes and "penalty" in task.weights
    rho = model.weights.rho
    torch.testing.assert_close(task.coupling.anchor, before.state.split - before.state.dual / rho)
    assert context.threshold.item() == pytest.approx(0.5 * model.weights.lambda1)
    assert (context.stage, context.turn, context.memory) == (2, 2, 2)
    assert context.conditions.shape == (1, 5)


def test_turn_counts_the_repeated_stages():
    model = UnrolledADMM(Recording(), stages=8, steered=True).double()
    model.extra_stages = 2
    model(disc_problem()[0])
    assert [context.stage for context in model.prior.contexts] == [*range(6), 4, 5, 6, 7]
    assert [context.turn for context in model.prior.contexts] == [*range(8), 6, 7]


def test_a_context_can_be_built_and_changed_by_its_released_names():
    given = {"stage": 1, "threshold": torch.ones(1), "echo_times": torch.ones(2), "correction": 0}
    context = PriorContext(turn=3, conditions=torch.ones(1, 5), **given)
    assert (context.iteration, context.features.shape) == (3, (1, 5))
    assert replace(context, turn=4).turn == 4


@pytest.mark.filterwarnings("ignore:.*did not converge")  # nor did it in the releases
@pytest.mark.slow
def test_the_programs_in_the_manuals_of_the_releases_run_unchanged():
    first, second = (STORED / "programs" / f"{name}.py.txt" for name in ("bbc0ea5", "bb95862"))
    assert second.read_text().startswith(first.read_text()), "so one run covers both"
    names = runpy.run_path(str(second))
    truth = names["scan"].truth()
    assert relative_error(names["maps"].r2star, truth.r2star, truth.brain) < 0.15
    # The objective is the one that the program printed under bb95862.
    assert names["exact"].history["objective"][-1] == pytest.approx(88.93, rel=1e-3)
    assert names["model"].log_weights["rho"].value.grad.any()
    assert names["solution"].r2star.isfinite().all()
