import pytest
import torch

from tests.support import scalar, split_step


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
