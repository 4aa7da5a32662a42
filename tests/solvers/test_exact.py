from dataclasses import replace

import numpy as np
import pytest
import pywt
import torch

from admm_t2star import (
    ContinuedFistaEchoUpdate,
    ExactADMM,
    MagnitudePrior,
    ParameterUpdate,
    State,
    UnrolledADMM,
    Weights,
)
from admm_t2star.solvers.comparators import DecoupledRecovery, ModelBasedRecovery
from admm_t2star.solvers.reference import solve_reference
from tests.support import disc_problem, voxel_stage

SOLVERS = [ExactADMM, DecoupledRecovery, ModelBasedRecovery]
WEIGHTS = Weights(0.003, 0.001, 0.001, 0.04, 0.2)


@pytest.mark.parametrize("solver", [*SOLVERS, lambda **_: solve_reference])
def test_noiseless_full_sampling_is_recovered_exactly(solver):
    problem, s0, r2star = disc_problem(rate=1, noise=0)
    solution = solver(weights=Weights(1e-12, 1e-12, 1e-12), tolerance=1e-7)(problem)
    assert solution.converged
    torch.testing.assert_close(
        solution.r2star[0][s0 > 0], r2star[s0 > 0].double(), rtol=1e-4, atol=0
    )
    torch.testing.assert_close(solution.s0[0][s0 > 0], s0[s0 > 0], rtol=1e-4, atol=0)


@pytest.mark.slow
def test_the_final_fit_reaches_its_minimum_within_its_iterations():
    problem, _, _ = disc_problem((16, 16), rate=1, noise=0.05)
    echoes, times, model = (
        solve_reference(problem).echoes,
        problem.echo_times,
        ExactADMM(tolerance=1e-3),
    )
    stage = voxel_stage(times, **{k: times.new_tensor(x) for k, x in vars(model.weights).items()})
    found = model.final_maps(State(echoes), stage)
    # Every step length has the same fixed point, and leaves it where it is.
    start = State(echoes, memory={"fit": (found, None)})
    later = ParameterUpdate(150, step=0.03)(echoes.abs(), start, stage)
    assert (later - found)[0, 1].abs().mean() < 0.01


@pytest.mark.slow
def test_decoupled_is_one_admm_iteration():
    problem, _, _ = disc_problem()
    decoupled = DecoupledRecovery(weights=WEIGHTS, max_iterations=100)(problem)
    steps = 10 * len(decoupled.history["objective"])
    update = ContinuedFistaEchoUpdate(steps)
    joint = ExactADMM(weights=WEIGHTS, max_iterations=1, echo_update=update)(problem)
    assert decoupled.converged and not joint.converged
    torch.testing.assert_close(joint.echoes, decoupled.echoes)
    torch.testing.assert_close(joint.r2star, decoupled.r2star)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_undersampled_solves_converge_and_say_so(solver):
    problem, s0, r2star = disc_problem(rate=0.65, coils=6, noise=0.003)
    solution = solver(weights=Weights(1e-3, 2e-4, 2e-4))(problem)
    objective = solution.history.pop("objective")
    assert solution.converged and objective[-1] < objective[0]
    assert all(len(v) == len(objective) and v[-1] < 2e-4 for v in solution.history.values())

    def error(found):
        return ((found.r2star[0] - r2star).abs() / r2star)[s0 > 0].mean()

    assert error(solution) < 0.3 * error(solve_reference(problem))
    assert solver(weights=WEIGHTS, max_iterations=1)(problem).converged is False


@pytest.mark.filterwarnings("ignore:Level value")
def test_the_reported_objective_is_the_papers():
    problem, _, _ = disc_problem()
    solution = DecoupledRecovery(weights=WEIGHTS, max_iterations=2)(problem)
    data_term = (problem.encoding.forward(solution.echoes) - problem.kspace).norm() ** 2
    sparsity = sum(
        np.abs(bands).sum()
        for order in range(1, 9)
        for bands in pywt.wavedec2(solution.echoes.abs().numpy(), f"db{order}", "zero", 4)[1:]
    )
    expected = data_term + WEIGHTS.lambda1 * sparsity / 8**0.5
    assert solution.history["objective"][-1] == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_the_decay_model_pulls_the_joint_solution():
    problem, s0, _ = disc_problem(noise=0.05)
    weak, strong = (
        ExactADMM(weights=replace(WEIGHTS, lam=lam, rho=3 * lam), max_iterations=25)(problem)
        for lam in (1e-3, 1.0)
    )
    assert strong.residual[0][s0 > 0].mean() < 0.6 * weak.residual[0][s0 > 0].mean()


def test_the_updates_are_given_the_papers_variables():
    echoes, dual = torch.rand(1, 2, 3, 3) + 0.5j, 0.01 * torch.randn(1, 2, 3, 3)
    maps, rho, seen = torch.zeros(1, 2, 3, 3), torch.tensor(0.3), {}
    before = State(echoes, maps, torch.rand(1, 2, 3, 3), dual)
    model = ExactADMM(
        echo_update=lambda state, _: seen.update(anchor=state.coupling(rho).anchor) or state.echoes
    )
    model.parameter_update.solve = lambda split, *_, **__: seen.update(split=split) or (maps, None)
    stage = voxel_stage(torch.tensor([0.01, 0.02]), lam=torch.tensor(0.1), rho=rho)
    after = model.iterate(before, stage)
    torch.testing.assert_close(seen["anchor"], before.split - dual / rho)
    assert seen["split"] is before.split
    torch.testing.assert_close(after.dual, dual + rho * (echoes.abs() - after.split))


@pytest.mark.slow
def test_the_unrolled_paper_model_approaches_exact_mode():
    problem, s0, _ = disc_problem(rate=0.85, coils=6, noise=0.03)
    exact = ExactADMM(weights=WEIGHTS, tolerance=3e-5)(problem)
    gaps = []
    for stages in (2, 8, 32):
        options = {"solver": "fista", "per_stage": False, "adaptive": False, "weights": WEIGHTS}
        model = UnrolledADMM(MagnitudePrior(), stages=stages, iterations=10, **options).double()
        with torch.no_grad():
            found = model(problem)
        gaps.append(float((found.echoes - exact.echoes).norm() / exact.echoes.norm()))
    assert exact.converged and gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.15 * gaps[0], gaps
    assert (found.r2star / exact.r2star - 1)[0][s0 > 0].abs().mean() < 0.003


@pytest.mark.slow
def test_without_lambda_the_joint_recovery_is_the_decoupled_one():
    problem, options = (
        disc_problem(rate=0.9, coils=6, noise=0.03)[0].to(torch.float32),
        {"tolerance": 3e-4},
    )
    decoupled = DecoupledRecovery(weights=WEIGHTS, **options)(problem).echoes
    off, on = (
        ExactADMM(weights=replace(WEIGHTS, lam=lam), **options)(problem) for lam in (0, 0.08)
    )
    assert off.converged and (off.echoes - decoupled).norm() < 0.2 * (on.echoes - decoupled).norm()
