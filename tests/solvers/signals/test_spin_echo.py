import numpy as np
import pytest
import torch

from admm_t2star import InputError, Problem, fit_signal, load_model
from admm_t2star.sampling.masks import poisson_disk
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.solvers.signals.phase_graph import cpmg_echoes, efficiency_of
from admm_t2star.solvers.signals.spin_echo import SpinEcho
from tests.spin_echoes import bloch_echoes

SPACING = 0.01
R2, ANGLE = np.meshgrid([0.5, 4, 12, 25, 50], [90, 115, 140, 165, 176, 180], indexing="ij")


def train(count):
    return torch.tensor(SPACING * np.arange(1, count + 1))


def maps_of(r2, degrees, times):
    r2, degrees = (torch.tensor(x, dtype=times.dtype) for x in (r2, degrees))
    return torch.stack([0 * r2, r2 * times.mean(), efficiency_of(degrees)])[None]


@pytest.mark.parametrize("t1", [0.3, 4.0])
def test_the_phase_graph_agrees_with_the_bloch_equations(t1):
    transverse, efficiency = (
        torch.tensor(np.exp(-SPACING * R2)),
        efficiency_of(torch.tensor(1.0 * ANGLE)),
    )
    found = cpmg_echoes(17, transverse, np.exp(-SPACING / t1), efficiency)
    assert np.abs(found.numpy() - bloch_echoes(R2, ANGLE, SPACING, 17, t1)).max() < 1e-12


def test_the_first_two_echoes_and_perfect_pulses_have_their_closed_forms():
    e1, e2, angle = 0.99, torch.tensor(0.8), torch.tensor(130.0)
    kept = efficiency_of(angle)
    first, second = cpmg_echoes(2, e2, e1, kept)
    assert first == pytest.approx(kept * e2)
    assert second == pytest.approx((kept * e2) ** 2 + angle.deg2rad().sin() ** 2 / 2 * e1 * e2)
    assert torch.allclose(cpmg_echoes(9, e2, e1, torch.tensor(1.0)), e2 ** torch.arange(1, 10))


def test_the_table_and_the_prediction_agree_with_the_bloch_equations():
    signal, times = SpinEcho(0.8), train(32)
    maps, truth = maps_of(R2, ANGLE + 0.0, times), np.abs(bloch_echoes(R2, ANGLE, SPACING, 32, 0.8))
    assert np.abs(signal(maps, times)[0].numpy() - truth).max() < 1e-3
    predicted = signal.predict(times.view(-1, 1, 1), **signal.named(maps, times))
    assert np.abs(predicted[0].numpy() - truth).max() < 1e-6


def test_a_curve_runs_through_the_echoes():
    signal, times = SpinEcho(), train(8)
    named = signal.named(maps_of(R2, ANGLE, times), times)
    curve = signal.predict(torch.linspace(0.01, 0.08, 71).double().view(-1, 1, 1), **named)
    assert torch.allclose(curve[:, ::10], signal.predict(times.view(-1, 1, 1), **named), atol=1e-5)


def test_the_slopes_are_those_of_the_bloch_equations():
    times, step = train(12), 1e-6
    r2, angle = R2[:3, :5], ANGLE[:3, :5]
    slopes = SpinEcho().linearised(maps_of(r2, angle, times), times)[1]
    here = bloch_echoes(r2, angle, SPACING, 12)
    by_rate = (bloch_echoes(r2 + step, angle, SPACING, 12) - here) / step / float(times.mean())
    by_angle = (bloch_echoes(r2, angle + step, SPACING, 12) - here) / np.radians(step)
    by_efficiency = by_angle / (np.sin(np.radians(angle)) / 2)
    for found, truth in zip(slopes, (here, by_rate, by_efficiency), strict=True):
        assert np.abs(found[0].numpy() - truth).max() < 0.02 * np.abs(truth).max()


@pytest.mark.parametrize("kept", [range(4), range(32), range(1, 12), [0, 1, 2, 4, 7, 11]], ids=str)
def test_the_fit_returns_the_parameters_that_made_the_echoes(kept):
    echoes = 250 * np.abs(bloch_echoes(R2, ANGLE, SPACING, 32))[kept]
    found = fit_signal(torch.tensor(echoes).float(), train(32)[kept], SpinEcho())
    assert np.allclose(found.r2star[0], R2, rtol=0.01, atol=0.02)
    assert np.allclose(found.s0[0], 250, rtol=0.01)
    assert np.allclose(found.parameters["refocusing_angle"][0], ANGLE, atol=2)


def test_a_fit_that_starts_at_180_degrees_leaves_it():
    signal, times = SpinEcho(), train(10)
    observed = torch.tensor(np.abs(bloch_echoes(R2, 130, SPACING, 10)))[None]
    maps = maps_of(R2, 180.0 + 0 * R2, times)
    for _ in range(8):
        maps = signal.fit(observed, times, earlier=maps)[0]
    assert np.allclose(signal.named(maps, times)["refocusing_angle"], 130, atol=1)


def test_one_dark_echo_does_not_end_the_train():
    observed = torch.tensor([9, 8, 5, 4, 0.5, 3, 0.5, 0.5, 3]).view(1, -1, 1, 1)
    kept = SpinEcho().above_floor(observed, torch.tensor(1.0))
    assert kept.flatten().tolist() == [1] * 6 + [0] * 3


def test_the_gradient_of_the_fit_is_that_of_finite_differences():
    signal, times = SpinEcho(), train(6)
    echoes = bloch_echoes(np.array([[11.0, 23.0]]), np.array([[127.0, 152.0]]), SPACING, 6)
    observed = torch.tensor(echoes + 0.003 * np.random.default_rng(0).normal(size=echoes.shape))
    assert torch.autograd.gradcheck(
        lambda x: signal.fit(x, times)[0], observed[None].requires_grad_(), atol=2e-3, rtol=1e-2
    )


def test_gradients_are_finite_in_air_and_at_180_degrees():
    signal, times = SpinEcho(0.9), train(6).float()
    observed = torch.stack([0 * times, 1 + 0 * times, (-200 * times**2).exp()], 1)[None, :, None]
    with torch.inference_mode():
        signal.fit(observed, times)  # the table that this leaves behind must serve below
    named = signal.named(signal.fit(observed.requires_grad_(), times)[0], times)
    sum(values.sum() for values in named.values()).backward()
    assert observed.grad.isfinite().all()


@pytest.mark.parametrize(
    ("milliseconds", "numbers"),
    [
        ([8.9, 17.8, 26.6, 35.5], [1, 2, 3, 4]),
        (np.round(13.2 * np.arange(1, 33)), range(1, 33)),
        (np.floor(13.2 * np.arange(1, 17)), range(1, 17)),
        (np.round(6.6 * np.arange(2, 13)), range(2, 13)),
        ([11, 22, 44, 88, 176], [1, 2, 4, 8, 16]),
    ],
)
def test_rounded_times_and_subsets_are_a_train(milliseconds, numbers):
    times = torch.tensor(np.array(milliseconds) / 1e3).float()
    assert SpinEcho().check_echo_times(times).numbers == tuple(numbers)


@pytest.mark.parametrize(
    ("milliseconds", "cause"),
    [
        (7.64 + 5.41 * np.arange(6), "no CPMG train"),
        (7.32 + 8.68 * np.arange(4), "no CPMG train"),
        ([4, 12, 20, 29.5, 35], "no CPMG train"),
        ([10, 20, 20, 30], "no CPMG train"),
        ([0, 10, 20, 30], "no CPMG train"),
        ([10, 20, 30], "at least 4"),
    ],
)
def test_other_times_are_refused_in_one_line(milliseconds, cause):
    with pytest.raises(InputError, match=f"^[^\n]*{cause}[^\n]*; [^\n]*$"):
        SpinEcho().check_echo_times(np.array(milliseconds) / 1e3)


@pytest.mark.parametrize("t1", [0, -1, 1000, float("nan"), "1", None])
def test_a_bad_t1_is_refused(t1):
    with pytest.raises(InputError, match="give it in seconds"):
        SpinEcho(t1)


def test_the_shipped_model_maps_t2_from_undersampled_spin_echoes():
    y, z = np.meshgrid(*[np.linspace(-1, 1, 40)] * 2, indexing="ij")
    body, disc = np.hypot(y, z) < 0.85, np.hypot(y - 0.3, z)
    r2, angle = np.where(disc < 0.3, 25.0, 11.0), 135 + 25 * z
    maps, axes = coil_maps(y.shape, 6, 0), (-2, -1)
    images = np.fft.ifftshift(body * bloch_echoes(r2, angle, SPACING, 8)[:, None] * maps, axes)
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), axes)
    kspace += 0.004 * np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    mask = poisson_disk(y.shape, 8, 0.3, calibration=12, seed=0).mask
    problem = Problem.from_tensors(kspace, train(8), maps=maps, mask=mask).to(torch.float32)
    model = load_model()
    model.signal = SpinEcho()
    found = model(problem)
    for region in (disc < 0.25, body & (disc > 0.35)):
        assert np.median((found.r2star[0].detach().numpy() / r2)[region]) == pytest.approx(
            1, abs=0.03
        )
    error = found.parameters["refocusing_angle"][0].detach().numpy() - angle
    assert abs(np.median(error[body])) < 4
    found.r2star[0, body].mean().backward()
    gradients = [p.grad for p in model.parameters() if p.grad is not None]
    assert gradients
    assert all(gradient.isfinite().all() for gradient in gradients)
