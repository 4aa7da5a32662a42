from dataclasses import replace

import pytest
import torch

from admm_t2star import RobustSplitUpdate, SplitUpdate
from tests.support import disc_problem, scalar, split_step, voxel_stage


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("lam", "rho"), [(0.1, 0.02), (1, 0.001), (0.1, 0.1), (0.1, 0.249), (0.1, 0.25), (0.01, 2)]
)
def test_split_step_finds_the_global_minimum(lam, rho, dtype):
    x, w = 2 * torch.rand(1, 1, 600, 1) ** 2, 5 * torch.rand(1, 1, 600, 1) - 4
    b = rho * 0.3 * torch.randn(1, 1, 600, 1)
    found = split_step(*(t.to(dtype) for t in (x, b, w, scalar(lam), scalar(rho)))).double()

    def objective(e):
        return rho / 2 * (x - e) ** 2 + b * (x - e) + lam * e**2 * (e.log() - w) ** 2

    landscape = objective(torch.logspace(-6, 1, 6000, dtype=torch.float64))
    assert (objective(found)[..., 0] <= landscape.min(-1).values + 1e-9).all()
    if rho <= lam:
        falls = landscape.diff() < 0
        assert ((falls[..., :-1] & ~falls[..., 1:]).sum(-1) > 1).sum() >= 3, "no multi-root case"


def test_split_step_gradient():
    inputs = [
        torch.rand(1, 1, 1, 20) + 0.1,
        0.002 * torch.randn(1, 1, 1, 20),
        -torch.rand(1, 1, 1, 20),
        scalar(0.1),
        scalar(0.03),
    ]
    assert torch.autograd.gradcheck(split_step, [t.double().requires_grad_() for t in inputs])


def test_the_robust_split_lets_go_where_the_model_does_not_fit():
    stage = voxel_stage(lam=scalar(0.3), rho=scalar(0.5))  # a typical prior's error of 0.05
    stage = replace(stage, problem=disc_problem((16, 48))[0])
    predicted = torch.tensor([1, 0.7, 0.5, 0.35]).double().view(1, 4, 1, 1).expand(1, 4, 16, 48)
    beat = torch.tensor([1, -1, 1, -1]).view(1, 4, 1, 1)
    observed = predicted + beat * torch.where(torch.arange(48) < 24, 0.005, 0.2)
    dual = torch.full_like(observed, 0.01)
    robust, plain = (
        update(observed, predicted, dual, stage) for update in (RobustSplitUpdate(), SplitUpdate())
    )
    free = observed + dual / 0.5
    torch.testing.assert_close(robust[..., :12], plain[..., :12], atol=1e-4, rtol=0)
    torch.testing.assert_close(robust[..., 36:], free[..., 36:], atol=1e-3, rtol=0)
    assert (plain - free).abs()[..., 36:].min() > 0.03
