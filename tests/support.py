"""Small problems and measures that several test modules share."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from admm_t2star import MonoExponential, Problem, SplitUpdate, Stage, UnrolledADMM, WaveletFrame
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.nufft import NufftSense, Trajectory
from admm_t2star.sampling.masks import radial_trajectory
from admm_t2star.solvers.weights import WEIGHT_NAMES

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
# The weights that earlier releases shipped. Unlike today's, they will never change.
WEIGHTS_1, WEIGHTS_2 = STORED / "shipped-1.safetensors", STORED / "weights-2.safetensors"
# What Lightning says of small data loaders, and what torch says of Lightning.
LIGHTNING_ADVICE = pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*LeafSpec")
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


def measured_data(relative):
    path = ROOT.parent / "shared" / "data" / relative
    if not path.exists():
        pytest.skip(f"the measured data set {relative} is not beside the checkout")
    return path


def random_complex(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def relative_error(estimate, truth, region):
    return float(np.mean(np.abs(np.squeeze(estimate) - truth)[region] / truth[region]))


def disc_problem(shape=(13, 12), times=(0.004, 0.011, 0.02), rate=0.6, noise=0.01, coils=3):
    """A decaying disc in air, in double precision; returns the problem, S0 and R2*."""
    y, z = torch.meshgrid(*(torch.linspace(-1, 1, n).double() for n in shape), indexing="ij")
    s0 = (y**2 + z**2 < 0.7) * (1 + 0.2 * y)
    r2star = 30 + 10 * z + 15 * (y > 0.2)
    times = torch.tensor(times, dtype=torch.float64)
    t = times[:, None, None]
    echoes = s0 * torch.exp(-t * r2star + 2j * torch.pi * t * (8 + 5 * y))
    angles = 2 * torch.pi * torch.arange(coils)[:, None, None] / coils
    maps = torch.exp((1 + 1j) * (y * angles.cos() + z * angles.sin()))
    mask = torch.rand(1, len(times), *shape) < rate
    mask[..., shape[0] // 2 - 2 : shape[0] // 2 + 2, shape[1] // 2 - 2 : shape[1] // 2 + 2] = True
    encoding = CartesianSense((maps / maps.norm(dim=0))[None], mask)
    kspace = encoding.forward(echoes[None])
    kspace = kspace + noise * random_complex(*kspace.shape) * mask[:, :, None]
    return Problem(kspace, encoding, times, torch.tensor([noise]).double()), s0, r2star


def check_gradients_of_the_five_weights(model):
    problem, s0, _ = disc_problem()
    names = [f"log_weights.{name}.value" for name in WEIGHT_NAMES]

    def loss(*values):
        solution = torch.func.functional_call(model, dict(zip(names, values, strict=True)), problem)
        return (solution.r2star + solution.s0)[0][s0 > 0].mean()

    values = [model.get_parameter(name).detach().requires_grad_() for name in names]
    assert torch.autograd.gradcheck(loss, values, eps=1e-7, atol=1e-6)
    assert all(g.abs().sum() > 1e-5 for g in torch.autograd.grad(loss(*values), values))


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def detail_matrix(shape, orders):
    count = shape[0] * shape[1]
    impulses = torch.eye(count, dtype=torch.float64).view(count, *shape)
    details = WaveletFrame(impulses, orders).analyse(impulses)[0]
    matrix = torch.cat([level.flatten(1) for level in details], 1).T.numpy()
    return matrix[np.abs(matrix).sum(1) > 0]


def voxel_stage(times=None, noise=0.0, **weights):
    """A stage with no samples, which is all that the updates after the first need."""
    problem = SimpleNamespace(echo_times=times, noise=torch.as_tensor(noise))
    weights = {name: value.view(1, 1, 1, 1) for name, value in weights.items()}
    return Stage(problem, None, None, MonoExponential(), weights, torch.zeros(1, 10))


def split_step(magnitudes, dual, log_predicted, lam, rho):
    return SplitUpdate()(magnitudes, log_predicted.exp(), dual, voxel_stage(lam=lam, rho=rho))


def disc_tensors(*arguments, **named):
    """The arguments of `Problem.from_tensors` for a `disc_problem`, and the voxels of the disc."""
    problem, s0, _ = disc_problem(*arguments, **named)
    given = {"kspace": problem.kspace[0], "echo_times": problem.echo_times}
    return given | {"maps": problem.encoding.maps[0], "mask": problem.encoding.mask[0]}, s0 > 0


def with_wrong_maps(problem, error=0.15):
    """The problem with `coil_sets` that are off by a ramp, which the default model refits."""
    maps = problem.encoding.maps
    ramp = torch.linspace(-error, error, maps.shape[2])[:, None]
    wrong = maps + ramp * random_complex(*maps.shape[:2], 1, 1)
    return replace(problem, coil_sets=wrong / wrong.norm(dim=1, keepdim=True))


def small_model(preset="default", **parts):
    """Three stages in double precision, with no parameter left at its neutral start."""
    model = UnrolledADMM(preset=preset, stages=3, iterations=2, **parts).double()
    for parameter in model.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return model


@torch.no_grad()
def _slope_along(loss, tensors, directions, step):
    ends = []
    for length in (step, -2 * step, step):
        for tensor, direction in zip(tensors, directions, strict=True):
            tensor += length * direction
        ends += [float(loss())] if len(ends) < 2 else []
    return (ends[0] - ends[1]) / (2 * step)


def assert_slopes_are_exact(loss, groups, step=1e-7, tolerance=1e-3):
    """Compares the gradient with central differences, along a random direction in each group.

    Args:
        loss: Takes no arguments, and reads the tensors in `groups`.
        groups: By name, a tensor or a list of them. Each group must have an effect.
    """
    groups = {name: [x] if torch.is_tensor(x) else list(x) for name, x in groups.items()}
    leaves = [x.requires_grad_() for group in groups.values() for x in group]
    gradients = iter(torch.autograd.grad(loss(), leaves, materialize_grads=True))
    for name, group in groups.items():
        directions = [torch.randn_like(x) for x in group]
        stated = sum(float((next(gradients).conj() * d).real.sum()) for d in directions)
        measured = _slope_along(loss, group, directions, step)
        assert measured and stated == pytest.approx(measured, rel=tolerance), (
            name,
            stated,
            measured,
        )


def radial_problem(size=16):
    """The fully sampled `disc_problem`, along radial spokes instead."""
    full = disc_problem((size, size), rate=1)[0]
    points = torch.tensor(radial_trajectory(size, 3, size)).double()
    trajectory = Trajectory(points, (size, size), torch.ones(points.shape[:2], dtype=torch.bool))
    encoding = NufftSense(full.encoding.maps, trajectory)
    return replace(
        full, kspace=encoding.forward(full.encoding.adjoint(full.kspace)), encoding=encoding
    )
