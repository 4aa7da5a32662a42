import pytest
import torch

from admm_t2star import InputError, Problem, fit_signal, load_model
from tests.parts import Stretched
from tests.support import assert_slopes_are_exact, disc_problem, disc_tensors, random_complex

TIMES = torch.tensor([0.003, 0.008, 0.015, 0.03]).double()


@pytest.fixture(scope="module")
def model():
    return load_model().requires_grad_(False)


def solved(model, given, **changes):
    return model(Problem.from_tensors(**given | changes).to(torch.float32))


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_results_are_in_the_callers_units_at_any_scale(model, scale):
    given, inside = disc_tensors((24, 20), noise=0.003)
    _, s0, r2star = disc_problem((24, 20))
    plain = solved(model, given)
    scaled = solved(model, given, kspace=(scale * given["kspace"]).to(torch.complex64))
    assert (scaled.r2star[0] / r2star - 1)[inside].abs().mean() < 0.05
    assert (scaled.s0[0] / (scale * s0) - 1)[inside].abs().mean() < 0.03
    assert (scaled.r2star / plain.r2star - 1)[0][inside].abs().max() < 1e-3
    assert (scaled.echoes / scale - plain.echoes).abs().max() < 1e-3


def test_maps_of_any_norm_are_taken_as_they_are(model):
    given, inside = disc_tensors((24, 20))
    shading = 1e4 * torch.linspace(0.2, 2, 20)
    plain, shaded = solved(model, given), solved(model, given, maps=given["maps"] * shading)
    for found, expected in ((shaded.r2star, plain.r2star), (shaded.s0 * shading, plain.s0)):
        assert (found / expected - 1)[0][inside].abs().max() < 1e-3


def test_arrays_without_maps_or_a_mask_are_calibrated(model, small_slice):
    truth, problem = (
        small_slice.truth(),
        Problem.from_tensors(small_slice.kspace(), small_slice.echo_times),
    )
    assert (problem.encoding.mask[0].numpy() == small_slice.sampling.mask).all()
    assert float(problem.noise * problem.scale) == pytest.approx(small_slice.noise, rel=0.3)
    assert abs(model(problem).r2star[0].numpy() / truth.r2star - 1)[truth.brain].mean() < 0.1


def test_a_mask_undersamples_full_kspace_and_each_slice_has_its_own_scale_and_noise():
    given, _ = disc_tensors(rate=1)
    full, mask = given["kspace"], disc_tensors()[0]["mask"][0]
    batch = {"kspace": torch.stack([full, 50 * full]), "mask": mask, "noise": [0.01, 1.0]}
    problem = Problem.from_tensors(**given | batch)
    torch.testing.assert_close(problem.kspace[1], problem.kspace[0])
    torch.testing.assert_close(problem.kspace[0] * problem.scale[0], full * mask)
    assert float(problem.noise[1] / problem.noise[0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "spoil", "words"),
    [
        ("kspace", lambda x: x.real, "complex ([batch,] echo, coil, ky, kz)"),
        ("kspace", lambda x: x[0], "complex ([batch,] echo, coil, ky, kz)"),
        ("kspace", lambda x: x * torch.nan, "not finite"),
        ("kspace", lambda x: x[:2], "one time for each"),
        ("maps", lambda x: x[:2], "([batch,] coil, y, z) = (1, 3, 13, 12)"),
        ("maps", lambda x: x.abs(), "complex ([batch,] coil, y, z)"),
        ("mask", lambda x: x.mT, "([[batch,] echo,] ky, kz) = (1, 3, 13, 12)"),
        ("mask", lambda x: 2.0 * x, "beyond 0 to 1"),
        ("mask", lambda x: x & False, "no samples"),
        ("echo_times", lambda x: 1000 * x, "seconds"),
        ("echo_times", lambda x: x.flip(0), "ascending"),
        ("noise", lambda _: [0.1, 0.2], "(batch,) = (1,)"),
        ("noise", lambda _: -0.1, "standard deviation"),
    ],
)
def test_bad_tensors_are_refused_with_what_is_expected(name, spoil, words):
    given, _ = disc_tensors()
    with pytest.raises(InputError) as refusal:
        Problem.from_tensors(**given | {name: spoil(given.get(name))})
    assert words in str(refusal.value) and "\n" not in str(refusal.value)


def test_fit_signal_recovers_complex_echoes_and_magnitudes_at_any_scale():
    s0, r2star, hertz = (low + torch.rand(2, 1, 4, 5).double() * low for low in (3e5, 20, 15))
    echoes = s0 * torch.exp(TIMES.view(-1, 1, 1) * (2j * torch.pi * hertz - r2star))
    found = fit_signal(echoes, TIMES)
    torch.testing.assert_close(
        (found.s0, found.r2star, found.field_hz),
        (s0[:, 0], r2star[:, 0], hertz[:, 0]),
        rtol=1e-5,
        atol=0,
    )
    torch.testing.assert_close(fit_signal(echoes[0].abs().numpy(), TIMES).r2star, found.r2star[:1])
    with pytest.raises(InputError, match=r"echo, y, z"):
        fit_signal(echoes[0, 0], TIMES)


def test_fit_signal_leaves_out_the_echoes_in_the_noise():
    echoes = (500 * torch.exp(-200 * TIMES.view(-1, 1, 1))).clamp(min=30).expand(-1, 2, 2)
    assert fit_signal(echoes, TIMES, noise=20).r2star.mean() == pytest.approx(200)
    assert fit_signal(echoes, TIMES).r2star.mean() < 180


@pytest.mark.parametrize("signal", [None, Stretched()])
def test_fit_signal_has_exact_gradients(signal):
    echoes = torch.exp(-40 * TIMES.view(-1, 1, 1)) + 0.01 * random_complex(4, 3, 3)
    assert_slopes_are_exact(lambda: fit_signal(echoes, TIMES, signal).r2star.sum(), {"": echoes})
