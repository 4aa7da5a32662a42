import numpy as np
import pytest
import torch
from admm_t2star.solvers.phase import field_map, smooth_phase
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient
from admm_t2star.solvers.steps.equalise import equalised
from admm_t2star.solvers.steps.split import split_step
from scipy.optimize import lsq_linear, minimize

from admm_t2star.algorithms.prox import Budget, nonnegative_prox
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.signals.log_linear import above_noise_floor, decay_step, plain_fit
from tests.support import disc_problem, random_complex


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def detail_matrix(shape, orders):
    count = shape[0] * shape[1]
    impulses = torch.eye(count, dtype=torch.float64).view(count, *shape)
    details = WaveletFrame(impulses, orders).analyse(impulses)[0]
    matrix = torch.cat([level.flatten(1) for level in details], 1).T.numpy()
    return matrix[np.abs(matrix).sum(1) > 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("lam", "rho"), [(0.1, 0.02), (1, 0.001), (0.1, 0.1), (0.1, 0.249), (0.1, 0.25), (0.01, 2)]
)
def test_split_step_finds_the_global_minimum(lam, rho, dtype):
    x, w = 2 * torch.rand(1, 600, 1) ** 2, 5 * torch.rand(1, 600, 1) - 4
    b = rho * 0.3 * torch.randn(1, 600, 1)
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
        torch.rand(1, 20) + 0.1,
        0.002 * torch.randn(1, 20),
        -torch.rand(1, 20),
        scalar(0.1),
        scalar(0.03),
    ]
    assert torch.autograd.gradcheck(split_step, [t.double().requires_grad_() for t in inputs])


def test_prox_matches_a_bounded_least_squares_solver():
    shape, orders, threshold = (6, 5), (1, 2, 3), 0.15
    target = torch.randn(1, *shape, dtype=torch.float64) + 0.5
    # The dual: the nearest point to the target among Φᵀp − s, with |p| ≤ threshold and s ≥ 0.
    phi = detail_matrix(shape, orders)
    columns = np.hstack([phi.T, -np.eye(30)])
    bounds = ([-threshold] * len(phi) + [0] * 30, [threshold] * len(phi) + [np.inf] * 30)
    dual = lsq_linear(columns, target.flatten().numpy(), bounds, "bvls", tol=1e-14).x
    expected = target.flatten().numpy() - columns @ dual

    frame = WaveletFrame(target, orders)
    found, _ = nonnegative_prox(target, scalar(threshold), frame, Budget(3000, 1e-10), None)
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-4)
    assert (found == 0).any()
    one_shrinkage, _ = nonnegative_prox(target, scalar(threshold), frame, Budget(1), None)
    assert np.abs(one_shrinkage.flatten().numpy() - expected).max() > 0.01


def test_decay_step_matches_a_general_solver():
    shape, times, weights = (4, 4), scalar([0.004, 0.01, 0.019]), (0.02, 0.01)
    sizes = (1 + torch.rand(1, 1, *shape)) * torch.exp(-40 * times[:, None, None])
    sizes = sizes * (1 + 0.1 * torch.randn_like(sizes))
    phi, e = detail_matrix(shape, (1, 2)), sizes.view(3, -1).numpy()
    t = (times / times.mean()).numpy()[:, None]

    def objective(maps, rounding=0.0):
        h0, rate = maps.reshape(2, -1)
        norms = [np.sqrt((phi @ m) ** 2 + rounding).sum() for m in (h0, rate)]
        return (e**2 * (h0 - t * rate - np.log(e)) ** 2).sum() + np.dot(weights, norms)

    expected = np.zeros(32)
    for rounding in (1e-4, 1e-7, 1e-10):
        expected = minimize(objective, expected, args=(rounding,)).x
    found = decay_step(sizes, times, *map(scalar, weights), (1, 2), Budget(2000, 1e-9)).maps
    assert objective(found.numpy()) <= objective(expected) + 1e-6
    np.testing.assert_allclose(found.flatten(), expected, atol=3e-3)


def test_plain_fit_matches_weighted_polyfit():
    times, sizes = scalar([0.002, 0.005, 0.02, 0.03]), torch.rand(1, 4, 1, 1).double() + 0.1
    slope, intercept = np.polyfit(times, sizes.flatten().log(), 1, w=sizes.flatten())
    np.testing.assert_allclose(
        plain_fit(sizes, times).flatten(), [intercept, -slope * times.mean()]
    )


def test_truncation_removes_the_bias_of_the_noise_floor():
    times = torch.linspace(0.003, 0.06, 12, dtype=torch.float64)
    sizes = (torch.exp(-150 * times[:, None, None]) + 0.03 * random_complex(1, 12, 40, 40)).abs()

    def bias(kept):
        return float(plain_fit(sizes, times, kept)[:, 1].median() / times.mean() / 150 - 1)

    assert bias(1.0) < -0.15
    assert abs(bias(above_noise_floor(sizes, scalar([0.03])))) < 0.06


def test_conjugate_gradient_matches_a_dense_solve():
    problem, _, _ = disc_problem((6, 5), times=(0.004, 0.01))
    encoding, shape = problem.encoding, (1, 2, 6, 5)
    estimate, variance, anchor = random_complex(*shape), torch.rand(shape) + 0.2, torch.rand(shape)
    zero_filled = encoding.adjoint(problem.kspace)
    impulses = torch.eye(60, dtype=torch.complex128).view(60, *shape)
    a = torch.stack([encoding.forward(impulse).flatten() for impulse in impulses], 1)
    system = a.mH @ a + torch.diag(0.3 / variance.double().flatten() + 0.05)
    right_side = zero_filled + 0.3 * estimate / variance + 0.05 * anchor * estimate.sgn()
    found = conjugate_gradient(
        encoding,
        zero_filled - encoding.normal(estimate),
        estimate,
        variance.mul,
        scalar(0.3),
        Coupling(scalar(0.1), anchor),
        60,
    )
    torch.testing.assert_close(
        found.flatten(), torch.linalg.solve(system, right_side.flatten()), atol=1e-6, rtol=0
    )


def test_equalising_keeps_the_solution():
    problem, _, _ = disc_problem(noise=0)
    images = random_complex(1, 3, 13, 12)
    consistent = type(problem)(
        problem.encoding.forward(images), problem.encoding, problem.echo_times, problem.noise
    )
    data = equalised(consistent)
    torch.testing.assert_close(data.encoding.normal(images), data.zero_filled)


@pytest.mark.parametrize(
    "times", [(4, 9), (4, 9, 15), (2, 3.1, 9, 10.5, 22), range(3, 48, 3)], ids=str
)
def test_field_map_and_smooth_phase_for_any_spacing(times):
    times = scalar(list(times)) / 1000
    y = torch.arange(48, dtype=torch.float64)[:, None].expand(48, 8)
    hertz = 80 * torch.sin(2 * torch.pi * y / 48)
    phase = torch.exp(1j * (0.7 + 2 * torch.pi * hertz * times[:, None, None]))[None]
    echoes = phase * torch.exp(-20 * times[:, None, None])
    torch.testing.assert_close(field_map(echoes, times)[0], hertz, atol=1e-3, rtol=0)
    assert (smooth_phase(echoes, times, *scalar([0.7, 0.7, 1])) - phase).abs().max() < 0.1


def test_smooth_phase_does_not_amplify_rounding_in_air():
    generator = torch.Generator().manual_seed(0)
    air, nudge = torch.randn(2, 1, 6, 64, 64, dtype=torch.complex128, generator=generator) / 100
    settings = (torch.arange(1, 7).double() / 200, *scalar([1, 2, 1]))
    change = smooth_phase(air + 1e-4 * nudge, *settings) - smooth_phase(air, *settings)
    assert change.abs().max() < 1e-4


def test_smooth_phase_follows_bipolar_offsets():
    phase = torch.exp(0.8j * (-1) ** torch.arange(6).double())[None, :, None, None].expand(
        1, 6, 8, 8
    )
    times = torch.arange(1, 7).double() / 200
    assert (smooth_phase(phase, times, *scalar([2, 2, 1])) - phase).abs().max() < 1e-3
