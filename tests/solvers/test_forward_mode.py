from dataclasses import replace

import pytest
import torch

from admm_t2star import InputError, Problem, Simulation, UnrolledADMM
from tests.support import disc_problem, small_model


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
@pytest.mark.xfail(torch.__version__ < "2.13", raises=InputError, reason="torch 2.9 refuses it")
def test_forward_mode_agrees_with_the_backward_pass_in_single_precision():
    problem = disc_problem((16, 16))[0].to(torch.float32)
    model, way = small_model().float().requires_grad_(False), torch.randn_like(problem.kspace)

    def loss(kspace):
        return model(replace(problem, kspace=kspace)).echoes.abs().square().mean()

    (gradient,) = torch.autograd.grad(loss(leaf := problem.kspace.clone().requires_grad_()), leaf)
    tangent = torch.func.jvp(loss, (problem.kspace,), (way,))[1]
    assert tangent.item() == pytest.approx((gradient.conj() * way).real.sum().item(), 2e-3)


@torch.no_grad()
def test_single_precision_data_under_a_default_dtype_of_float64():
    scan = Simulation(shape=(24, 24), coils=2, rate=0.6, calibration=10)
    kspace = scan.kspace()

    def s0():
        return UnrolledADMM(preset="modl", stages=2)(
            Problem.from_tensors(kspace, scan.echo_times)
        ).s0

    expected = s0()
    torch.set_default_dtype(torch.float64)
    try:
        found = s0()
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.dtype == torch.float64 and (found - expected).norm() < 1e-2 * expected.norm()
