from dataclasses import replace

import pytest
import torch

from admm_t2star import (
    ConjugateGradientEchoUpdate,
    PriorEstimate,
    SequentialEchoUpdate,
    SmoothErrorEchoUpdate,
    State,
    UniformWeighting,
)
from tests.support import disc_problem, random_complex, scalar, voxel_stage


def test_conjugate_gradient_matches_a_dense_solve():
    problem, _, _ = disc_problem((6, 5), times=(0.004, 0.01))
    encoding, shape = problem.encoding, (1, 2, 6, 5)
    estimate, variance, anchor = random_complex(*shape), torch.rand(shape) + 0.2, torch.rand(shape)
    zero_filled = encoding.adjoint(problem.kspace)
    impulses = torch.eye(60, dtype=torch.complex128).view(60, *shape)
    a = torch.stack([encoding.forward(impulse).flatten() for impulse in impulses], 1)
    system = a.mH @ a + torch.diag(0.3 / variance.double().flatten() + 0.05)
    right_side = zero_filled + 0.3 * estimate / variance + 0.05 * anchor * estimate.sgn()
    stage = replace(
        voxel_stage(penalty=scalar(0.3), rho=scalar(0.1), lambda1=scalar(1.0)),
        problem=problem,
        data=UniformWeighting()(problem),
        prior=lambda *_: PriorEstimate(estimate, covariance=variance.mul),
    )
    state = State(zero_filled, split=anchor.double(), dual=torch.zeros(shape))
    found = ConjugateGradientEchoUpdate(60)(state, stage)
    torch.testing.assert_close(
        found.flatten(), torch.linalg.solve(system, right_side.flatten()), atol=1e-6, rtol=0
    )


def test_the_data_remove_a_smooth_error_that_the_prior_is_sure_of():
    problem = disc_problem((32, 32), rate=1, noise=1e-6)[0]
    truth = problem.encoding.adjoint(problem.kspace)
    stage = replace(
        voxel_stage(penalty=scalar(0.1), rho=scalar(0.1), lambda1=scalar(1.0)),
        problem=problem,
        data=UniformWeighting()(problem),
        prior=lambda echoes, _: PriorEstimate(echoes, covariance=lambda x: 1e-3 * x),
    )

    def share_left(update, error):
        return ((update(State(truth + error), stage) - truth).norm() / error.norm()).item()

    smooth, rough = torch.full_like(truth, 0.1), 0.1 * random_complex(*truth.shape)
    # Of an error with the variance v, the share penalty / (penalty + v) stays.
    assert share_left(SequentialEchoUpdate(), smooth) == pytest.approx(0.1 / 0.101, rel=1e-3)
    assert share_left(SmoothErrorEchoUpdate(8, smooth_variance=0.3), smooth) == pytest.approx(
        0.1 / 0.401, rel=0.1
    )
    assert share_left(SmoothErrorEchoUpdate(8, smooth_variance=0.3), rough) > 0.9


def test_estimating_the_last_step_gains_nearly_as_much():
    problem = disc_problem((32, 32), rate=0.3)[0]
    stage = replace(
        voxel_stage(penalty=scalar(1e-6), rho=scalar(0.1), lambda1=scalar(1.0)),
        problem=problem,
        data=UniformWeighting()(problem),
        prior=lambda echoes, _: echoes,
    )
    start = random_complex(*stage.data.zero_filled.shape)

    def misfit(steps, **options):
        echoes = SequentialEchoUpdate(steps, **options)(State(start), stage)
        return (problem.encoding.forward(echoes) - problem.kspace).abs().square().sum().item()

    gained = (misfit(1) - misfit(2, estimates_last_step=True)) / (misfit(1) - misfit(2))
    assert 0.97 < gained < 1
