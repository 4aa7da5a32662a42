import numpy as np
import pytest
import torch

from admm_t2star import (
    ExactADMM,
    InputError,
    Problem,
    SignalModel,
    WaterFat,
    fit_signal,
    load_model,
    save_model,
)
from admm_t2star.sampling.masks import poisson_disk
from admm_t2star.simulation.coils import coil_maps

TIMES = 1.2e-3 + 1e-3 * np.arange(6)
PEAKS = {0.6: 0.048, -0.39: 0.039, -1.94: 0.004, -2.6: 0.128, -3.4: 0.693, -3.8: 0.087}
Y, Z = np.meshgrid(*[np.linspace(-1, 1, 56)] * 2, indexing="ij")
BODY = np.hypot(Y, Z) < 0.9
DISCS = [np.hypot(Y - y, Z - z) < 0.24 for y in (-0.35, 0.35) for z in (-0.35, 0.35)]
FAT = np.select([*DISCS, np.hypot(Y, Z) > 0.78], [15, 35, 60, 100, 90], 3.0)
R2STAR = np.select(DISCS, [30, 140, 60, 40], 35.0)
FIELD = 180 * Y + 90 * Z**2


def echoes(lead=0.0, odd_even=0.0):
    t = TIMES[:, None, None]
    fat = sum(share * np.exp(2j * np.pi * 42.577478 * 3 * ppm * t) for ppm, share in PEAKS.items())
    mixture = 1 - FAT / 100 + FAT / 100 * fat * np.exp(1j * lead)
    phase = Y + odd_even * (0.3 + Z) * (-1) ** np.arange(6)[:, None, None]
    return BODY * mixture * np.exp((2j * np.pi * FIELD - R2STAR) * t + 1j * phase)


def undersampled():
    maps, axes = coil_maps(Y.shape, 8, 0), (-2, -1)
    images = np.fft.ifftshift(echoes()[:, None] * maps, axes)
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), axes)
    kspace += 0.005 * np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    mask = poisson_disk(Y.shape, 6, 0.3, calibration=14, seed=0).mask
    return Problem.from_tensors(kspace, TIMES, maps=maps, mask=mask).to(torch.float32)


@pytest.mark.parametrize(
    ("conjugate", "lead", "odd_even"),
    [(False, 0, 0), (True, 0, 0), (False, 0.5, 0), (True, 0, 0.4)],
)
def test_the_fit_returns_the_parameters_that_made_the_echoes(conjugate, lead, odd_even):
    given = torch.tensor(250 * echoes(lead, odd_even))
    given, signal = given.conj().resolve_conj() if conjugate else given, WaterFat(3.0)
    found = fit_signal(given, TIMES, signal)
    for name, truth, tolerance in (("r2star", R2STAR, 1), ("field_hz", FIELD, 1), ("s0", 250, 2)):
        assert np.abs(getattr(found, name)[0].numpy() - truth)[BODY].max() < tolerance
    assert np.abs(found.parameters["fat_fraction"][0].numpy() - FAT)[BODY].max() < 0.5
    assert (found.parameters["sign"] == (-1 if conjugate else 1)).all()
    named = {"s0": found.s0, "r2star": found.r2star, "field_hz": found.field_hz, **found.parameters}
    again = signal.predict(torch.tensor(TIMES).view(-1, 1, 1), **named)
    assert (again - given).norm() < 0.005 * given.norm()


def test_the_closed_form_step_is_the_generic_one():
    class SixFree(WaterFat):
        """The generic step frees all ten maps, so the last four are held here."""

        def bounded(self, maps):
            return maps

        def forward(self, maps, times):
            return super().forward(torch.cat([maps, fixed], 1), times)

    signal, times = WaterFat(3.0), torch.tensor(TIMES)
    observed = torch.tensor(echoes(lead=0.5))[None]
    maps = signal.start(observed, times, None)
    fixed, inside = maps[:, 6:], torch.tensor(BODY)
    assert fixed[:, 0].all(), "the phases are not apart"
    maps[:, :6] += 0.03 * torch.randn_like(maps[:, :6])
    generic = SignalModel.step(SixFree(3.0), maps[:, :6], observed, times, None)[0]
    own = signal.step(maps, observed, times, None)[0][:, :6]
    torch.testing.assert_close(own[..., inside], generic[..., inside], atol=1e-4, rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_both_drivers_keep_a_little_fat_under_undersampling(exact):
    signal = WaterFat(3.0)
    model = ExactADMM(signal=signal, max_iterations=15) if exact else load_model(signal=signal)
    found = model(undersampled())
    fat, r2star = found.parameters["fat_fraction"][0].numpy(), found.r2star[0].numpy()
    assert np.mean(np.abs(fat - FAT)[BODY] < 10) > 0.97
    for disc in DISCS:
        assert np.median(fat[disc]) == pytest.approx(FAT[disc].mean(), abs=2)
        assert np.median(r2star[disc]) == pytest.approx(R2STAR[disc].mean(), abs=6, rel=0.07)


@pytest.mark.slow
def test_the_gradient_of_the_fraction_matches_finite_differences():
    model = load_model(signal=WaterFat(3.0, sign=1)).double()
    problem, model.stage_schedule.extra = undersampled().to(torch.float64), -4
    value = model.log_weights["lambda3"].value

    def loss():
        return model(problem).parameters["fat_fraction"][0, torch.tensor(BODY)].std()

    stated = torch.autograd.grad(loss(), value)[0][-1]
    with torch.no_grad():
        value[-1] += 1e-5
        above = loss()
        value[-1] -= 2e-5
        assert stated == pytest.approx(float(above - loss()) / 2e-5, rel=1e-3) and stated != 0


def test_a_weights_file_keeps_the_spectrum(tmp_path):
    signal = WaterFat(1.5, ppm=[-3.4, -2.6], shares=[9, 1], sign=-1)
    save_model(load_model(signal=signal), tmp_path / "fat.safetensors")
    again, times = load_model(tmp_path / "fat.safetensors").signal, torch.tensor(TIMES)
    maps = torch.rand(1, 10, 2, 2).double()
    assert again.sign == -1 and torch.equal(again(maps, times), signal(maps, times))
    assert not torch.equal(again(maps, times), WaterFat(1.5)(maps, times))


def test_what_cannot_separate_fat_is_refused():
    with pytest.raises(InputError, match="field strength"):
        WaterFat()
    with pytest.raises(InputError, match="echo"):
        fit_signal(echoes()[:2], TIMES[:2], WaterFat(3.0))
