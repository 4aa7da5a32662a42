"""The arguments and attributes of earlier releases."""

import pytest
import torch
from torch import nn

from admm_t2star import PhaseCoherentPrior, UnrolledADMM, load_model
from tests.support import WEIGHTS_2, check_gradients_of_the_five_weights, disc_problem


def test_constant_stages_change_neither_the_maps_nor_the_later_gradients():
    problem, model, found = disc_problem((20, 20))[0], load_model(WEIGHTS_2).double(), []
    model.extra_stages = 0
    for model.constant_stages in (0, 6):
        total = model(problem).s0.sum()
        found.append((total, torch.autograd.grad(total, model.log_weights["lambda1"].value)[0]))
    (whole, slopes), (cut, fewer) = found
    torch.testing.assert_close((cut, fewer[6:]), (whole, slopes[6:]))
    assert slopes[:6].all() and not fewer[:6].any()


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
    assert model.solver.step.grad.abs() > 0
