"""The model under torch.func, forward mode, autocast, torch.compile and other precisions."""

from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad

from admm_t2star import Example, InputError, Problem, UnrolledADMM
from admm_t2star.operators.wavelets import WaveletFrame
from tests.support import disc_problem, small_model

# Forward mode loads parts of torch that are written in TorchScript.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script`")


@pytest.fixture
def problem():
    return disc_problem((16, 16))[0].to(torch.float32)


@torch.no_grad()
def test_the_tangent_of_a_linear_map_is_the_map_of_the_tangent(problem):
    images, way = torch.randn(2, 1, 3, 16, 16, dtype=torch.complex64)

    def linear(x):
        normal = problem.encoding.normal(x).real
        return WaveletFrame(normal, (2,)).analyse(normal)[0][1]

    expected = linear(way)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(linear(forward_ad.make_dual(images, way))).tangent
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.func.jvp(linear, (images,), (way,))[1], expected)


def test_autocast_and_compile_leave_the_maps_as_they_are(problem):
    model = small_model("modl").float().requires_grad_(False)
    expected = model(problem).r2star
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model(problem).r2star, expected)
    assert torch.equal(torch.compile(model, backend="eager")(problem).r2star, expected)


@torch.no_grad()
def test_precisions_are_raised_or_refused(problem):
    model = UnrolledADMM(preset="modl", stages=2)
    with pytest.raises(InputError, match=r"model.double\(\)"):
        model(problem.to(torch.float64))
    assert model.double()(problem).r2star.dtype == torch.float64
    with pytest.raises(InputError, match=r"model.float\(\)"):
        model.bfloat16()(problem)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_is_refused_in_a_line(problem):
    model = UnrolledADMM(stages=2)
    with pytest.raises(InputError, match="collate"):
        torch.vmap(lambda x: model(replace(problem, kspace=x)).s0)(problem.kspace[None])


@torch.no_grad()
def test_an_example_moves_with_the_parameters_of_its_reference(problem):
    solution = UnrolledADMM(stages=2)(problem)
    reference = replace(solution, parameters={"beta": solution.s0})
    moved = Example(problem, reference, solution.s0 > 0).to("meta", torch.float64)
    beta = moved.reference.parameters["beta"]
    assert beta.is_meta and beta.dtype == torch.float64 and moved.tissue.dtype == torch.bool


def test_a_late_echo_is_refused_as_beyond_the_limit(problem):
    with pytest.raises(InputError, match="beyond the limit of 0.5 s for 3 echoes"):
        Problem.from_tensors(problem.kspace, [0.2, 0.4, 0.6])
