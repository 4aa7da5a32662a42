from dataclasses import replace

import numpy as np
import pytest
import pywt
import torch
from admm_t2star.solvers.admm import State, admm_iteration
from admm_t2star.solvers.model_based import solve_model_based

from admm_t2star import MagnitudePrior, UnrolledADMM, Weights
from admm_t2star.algorithms.prox import Budget
from admm_t2star.operators.wavelets import ORDERS
from admm_t2star.pipeline.method import Stopping
from admm_t2star.solvers.exact import regularised_fit, solve_decoupled, solve_joint
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.log_linear import DecayFit, decay_step
from tests.support import disc_problem

SOLVERS = [solve_joint, solve_decoupled, solve_model_based]
WEIGHTS = Weights(0.003, 0.001, 0.001, 0.04, 0.2)


@pytest.mark.parametrize("solve", [*SOLVERS, lambda problem, *_: solve_reference(problem)])
def test_noiseless_full_sampling_is_recovered_exactly(solve):
    problem, s0, r2star = disc_problem(rate=1, noise=0)
    solution = solve(problem, Weights(1e-12, 1e-12, 1e-12), Stopping(1e-7))
    assert solution.converged
    torch.testing.assert_close(
        solution.r2star[0][s0 > 0], r2star[s0 > 0].double(), rtol=1e-4, atol=0
    )
    torch.testing.assert_close(solution.s0[0][s0 > 0], s0[s0 > 0], rtol=1e-4, atol=0)


def test_the_final_fit_reaches_its_minimum_within_its_iterations():
    problem, _, _ = disc_problem((16, 16), rate=1, noise=0.05)
    echoes, times, weights = solve_reference(problem).echoes, problem.echo_times, Weights()
    found = regularised_fit(echoes, times, torch.zeros(1), weights, Stopping(tolerance=1e-3))
    lambdas = times.new_tensor([weights.lambda2, weights.lambda3])
    # Every step length has the same fixed point, and leaves it where it is.
    start = DecayFit(found)
    later = decay_step(echoes.abs(), times, *lambdas, ORDERS, Budget(150), start, step=0.03).maps
    assert (later - found)[0, 1].abs().mean() < 0.01


def test_decoupled_is_one_admm_iteration():
    problem, _, _ = disc_problem()
    decoupled = solve_decoupled(problem, WEIGHTS, Stopping(max_iterations=100))
    steps = 10 * len(decoupled.history["objective"])
    joint = solve_joint(problem, WEIGHTS, Stopping(max_iterations=1, inner_iterations=steps))
    assert decoupled.converged and not joint.converged
    torch.testing.assert_close(joint.echoes, decoupled.echoes)
    torch.testing.assert_close(joint.r2star, decoupled.r2star)


@pytest.mark.parametrize("solve", SOLVERS)
def test_undersampled_solves_converge_and_say_so(solve):
    problem, s0, r2star = disc_problem(rate=0.65, coils=6, noise=0.003)
    solution = solve(problem, Weights(1e-3, 2e-4, 2e-4), Stopping())
    objective = solution.history.pop("objective")
    assert solution.converged and objective[-1] < objective[0]
    assert all(len(v) == len(objective) and v[-1] < 2e-4 for v in solution.history.values())

    def error(found):
        return ((found.r2star[0] - r2star).abs() / r2star)[s0 > 0].mean()

    assert error(solution) < 0.3 * error(solve_reference(problem))
    assert solve(problem, WEIGHTS, Stopping(max_iterations=1)).converged is False


@pytest.mark.filterwarnings("ignore:Level value")
def test_the_reported_objective_is_the_papers():
    problem, _, _ = disc_problem()
    solution = solve_decoupled(problem, WEIGHTS, Stopping(max_iterations=2))
    misfit = (problem.encoding.forward(solution.echoes) - problem.kspace).norm() ** 2
    sparsity = sum(
        np.abs(bands).sum()
        for order in range(1, 9)
        for bands in pywt.wavedec2(solution.echoes.abs().numpy(), f"db{order}", "zero", 4)[1:]
    )
    expected = misfit + WEIGHTS.lambda1 * sparsity / 8**0.5
    assert solution.history["objective"][-1] == pytest.approx(float(expected), rel=1e-4)


def test_the_decay_model_pulls_the_joint_solution():
    problem, s0, _ = disc_problem(noise=0.05)
    weak, strong = (
        solve_joint(problem, replace(WEIGHTS, lam=lam, rho=3 * lam), Stopping(max_iterations=25))
        for lam in (1e-3, 1.0)
    )
    assert strong.residual[0][s0 > 0].mean() < 0.6 * weak.residual[0][s0 > 0].mean()


def test_the_dual_update_is_the_papers():
    echoes, dual = torch.rand(1, 2, 3, 3) + 0.5j, 0.01 * torch.randn(1, 2, 3, 3)
    fit, rho, seen = DecayFit(torch.zeros(1, 2, 3, 3)), torch.tensor(0.3), {}
    before = State(echoes, fit, torch.rand(1, 2, 3, 3), dual)
    after = admm_iteration(
        before,
        lambda start, coupling: seen.update(anchor=coupling.anchor) or start,
        lambda split, start: seen.update(split=split) or start,
        torch.tensor([0.01, 0.02]),
        torch.tensor(0.1),
        rho,
    )
    torch.testing.assert_close(seen["anchor"], before.split - dual / rho)
    assert seen["split"] is before.split
    torch.testing.assert_close(after.dual, dual + rho * (echoes.abs() - after.split))


def test_the_unrolled_paper_model_approaches_exact_mode():
    problem, s0, _ = disc_problem(rate=0.85, coils=6, noise=0.03)
    exact = solve_joint(problem, WEIGHTS, Stopping(3e-5))
    gaps = []
    for stages in (2, 8, 32):
        options = {"solver": "fista", "per_stage": False, "adaptive": False, "weights": WEIGHTS}
        model = UnrolledADMM(MagnitudePrior(), stages=stages, iterations=10, **options).double()
        with torch.no_grad():
            found = model(problem)
        gaps.append(float((found.echoes - exact.echoes).norm() / exact.echoes.norm()))
    assert exact.converged and gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.15 * gaps[0], gaps
    assert (found.r2star / exact.r2star - 1)[0][s0 > 0].abs().mean() < 0.003
