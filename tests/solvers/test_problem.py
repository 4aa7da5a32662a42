from dataclasses import replace

import pytest
import torch

from admm_t2star import CartesianSense, ExactADMM, InputError, Problem, ReconstructionWarning
from tests.support import disc_problem, disc_tensors, radial_problem, small_model, with_wrong_maps


def tensors_of(problem):
    return [problem.encoding.maps, *filter(torch.is_tensor, vars(problem).values())]


def test_to_changes_the_precision_or_the_device_of_every_tensor():
    given, _ = disc_tensors()
    problem = with_wrong_maps(
        Problem.from_tensors(**given | {"kspace": given["kspace"].requires_grad_()})
    )
    single = problem.to(torch.float32)
    assert {x.dtype for x in tensors_of(single)} == {torch.float32, torch.complex64}
    assert single.encoding.mask.dtype == torch.bool and single.kspace.requires_grad
    torch.testing.assert_close(
        tensors_of(single), tensors_of(problem), check_dtype=False, rtol=1e-6, atol=0
    )
    moved = single.to("meta", torch.float64)
    assert all(x.is_meta for x in (*tensors_of(moved), moved.encoding.mask))
    assert {x.dtype for x in tensors_of(moved)} == {torch.float64, torch.complex128}
    with pytest.raises(InputError, match="torch.float32 or torch.float64"):
        problem.to(torch.complex64)


def test_a_non_cartesian_problem_changes_its_precision_too():
    problem = radial_problem()
    double, single = (p.encoding.adjoint(p.kspace) for p in (problem, problem.to(torch.float32)))
    assert single.dtype == torch.complex64 and (single - double).norm() < 1e-5 * double.norm()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda p: replace(p, kspace=p.kspace[0]),
            "(batch, echo, coil, ky, kz) = (1, 3, 3, 13, 12)",
        ),
        (lambda p: replace(p, kspace=p.kspace.real), "give complex"),
        (lambda p: replace(p, echo_times=p.echo_times[:2]), "(echo,) = (3,)"),
        (lambda p: CartesianSense(p.encoding.maps[0], p.encoding.mask), "(batch, coil, y, z)"),
        (lambda p: small_model()(p.kspace), "Problem.from_tensors"),
        (lambda p: ExactADMM()(p.kspace), "Problem.from_tensors"),
    ],
)
def test_wrong_shapes_are_refused_with_the_right_one(spoil, words):
    with pytest.raises(InputError) as refusal:
        spoil(disc_problem()[0])
    assert words in str(refusal.value)


@torch.no_grad()
@pytest.mark.parametrize("scale", [1e-4, 1e3])
@pytest.mark.parametrize("make", [small_model, lambda: ExactADMM(max_iterations=1, tolerance=0.1)])
def test_unscaled_data_get_a_warning(make, scale):
    problem = disc_problem()[0]
    with pytest.warns(ReconstructionWarning, match="Problem.from_tensors"):
        make()(replace(problem, kspace=scale * problem.kspace))
