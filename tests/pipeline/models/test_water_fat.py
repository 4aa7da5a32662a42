"""`recon` and `reconstruct` under signal models other than one exponential."""

from dataclasses import replace

import numpy as np
import pytest

from admm_t2star import (
    FreeParameter,
    InputError,
    ReconstructionWarning,
    SignalModel,
    WaterFat,
    load_model,
    reconstruct,
    save_model,
)
from admm_t2star.io.read import read_scan
from admm_t2star.pipeline.maps.files import RunOutput
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.models.water_fat import WaterFatMapping
from admm_t2star.pipeline.models.water_fat_slices import volume_precession
from admm_t2star.pipeline.recon import worker
from admm_t2star.pipeline.recon.method import Settings
from admm_t2star.pipeline.recon.partial import FinishedSlices
from admm_t2star.pipeline.recon.run import run_scan
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model
from tests.body_files import WATER_FAT, assert_body, assert_written, kspace_of
from tests.study_files import load, sidecar
from tests.support import STORED
from tests.water_fat.phantom import alternating, body, grid, signal

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")


@pytest.fixture(scope="module")
def scene():
    return body(size=48, noise=0, ppm=2)


def saved(path, scene, echoes=None, rate=1.0, **more):
    kspace = kspace_of(scene.echoes if echoes is None else echoes, rate)
    np.savez(path, kspace=kspace, te=scene.model.times, **more)
    return path


def as_scene(volume):
    """From `(slice, x, y)`, as a 3D array scan is written."""
    return np.moveaxis(volume, 0, -1)


def test_an_undersampled_slice(tmp_path, command, scene):
    scan = saved(tmp_path / "scan.npz", scene, rate=0.35, field_strength=3)
    status, _, said = command("recon", scan, *WATER_FAT, "-o", out := tmp_path / "out")
    assert status == 0 and "brighter in echo" not in said and "far better" not in said
    assert_written(scene, out, share=0.08)
    for name, width, truth in (
        ("R2starmap", "_uncertainty", scene.r2star),
        ("FFmap", "FFuncertainty", scene.fraction),
    ):
        assert (abs(load(out, name) - truth) < load(out, width))[scene.tissue].mean() > 0.75
    assert sidecar(out)["PrecessionSignSource"] == "data"


def test_the_interval_of_the_fat_fraction_is_about_as_wide_as_its_errors(scene):
    """Coverage alone would pass an interval of any width."""
    maps = reconstruct(kspace_of(scene.echoes, 0.5), scene.model.times, signal=WaterFat(3))
    tissue = scene.tissue[..., 0]
    error = abs(maps.fat_fraction - scene.fraction[..., 0])[tissue]
    assert 0.5 < np.median(maps.fat_fraction_uncertainty[tissue]) / np.quantile(error, 0.9) < 1.5


def test_s0_is_not_extrapolated_from_a_decay_that_is_lost_in_noise():
    """S0 is alike in all tissue. Extrapolated, parts of this liver would be four times that."""
    scene = body(size=32, noise=0, ppm=2, iron=1500)
    kspace = kspace_of(scene.echoes, noise=0.03)
    s0 = reconstruct(kspace, scene.model.times, signal=WaterFat(3, sign=1)).s0[..., None]
    assert 0 < s0[scene.liver].max() < 1.5 * np.median(s0[scene.tissue & ~scene.liver])


def test_the_default_warns_of_fat_without_a_field_strength(scene):
    with pytest.warns(ReconstructionWarning, match="far better.*--signal water-fat"):
        maps = reconstruct(kspace_of(scene.echoes, 0.35), scene.model.times)
    assert maps.fat_fraction is None


@pytest.mark.parametrize("method", ["reference", "joint", "decoupled"])
def test_the_other_methods(scene, method):
    kspace = kspace_of(scene.echoes, 1 if method == "reference" else 0.7)
    maps = reconstruct(
        kspace, scene.model.times, method=method, signal=WaterFat(3.0), max_iterations=6
    )
    assert_body(scene, maps.fat_fraction[..., None], maps.r2star[..., None], 3, 0.15)
    np.testing.assert_allclose(maps.water + maps.fat, maps.s0, atol=1e-5)
    assert (maps.uncertainty is not None) == (method == "reference")
    for curve, (_, _, *measured) in zip(maps.decay_fits.values(), maps.decay_samples, strict=True):
        times = np.linspace(*scene.model.times[[0, -1]], len(curve))
        np.testing.assert_allclose(np.interp(scene.model.times, times, curve), measured, atol=0.06)


def test_refusals(tmp_path, refusal, scene):
    scan, flags = saved(tmp_path / "scan.npz", scene), (*WATER_FAT, "-o", tmp_path / "out")
    assert "--field-strength 3T" in refusal("recon", scan, *flags)
    flags += ("--field-strength", "3T")
    assert "model-based" in refusal("recon", scan, *flags, "--method", "model-based")
    assert "too few" in refusal("recon", scan, *flags, "--first-echoes", "2")
    with pytest.raises(InputError, match="give a signal model"):
        reconstruct(scan, signal="water-fat")


def test_a_weights_file_brings_its_model_but_takes_the_scans_frequency(tmp_path, command, scene):
    save_model(load_model(signal=WaterFat(1.5)), weights := tmp_path / "tuned.safetensors")
    scan = saved(tmp_path / "scan.npz", scene, rate=0.5, imaging_frequency=127.73)
    assert command("recon", scan, "--weights", weights, "-o", tmp_path / "out")[0] == 0
    assert_written(scene, tmp_path / "out", share=0.08)


def test_slices_without_fat_take_the_volumes_sign_of_precession():
    scene = body(size=32, slices=3, noise=0, ppm=2)
    fraction = scene.fraction * [0, 0, 1]
    echoes = scene.tissue * signal(scene.model, fraction, scene.r2star, scene.field_hz)
    maps = reconstruct(kspace_of(echoes.conj(), noise=0.05), scene.model.times, signal=WaterFat(3))
    assert maps.provenance["PrecessionSign"] == -1
    assert replace(scene, fraction=fraction).swapped_share(as_scene(maps.fat_fraction)) < 0.01
    assert np.quantile(abs(as_scene(maps.field_hz) - scene.field_hz)[scene.trunk], 0.99) < 30


def test_a_slice_that_cannot_tell_by_itself_follows_its_neighbours():
    """Under one peak, pure fat at no offset is just like pure water below the resonance."""
    spectrum, (x, y, _) = FatSpectrum((-3.0,), (1.0,)), grid(32, 3)
    model = water_fat_model((1.2 + 1.1 * np.arange(6)) / 1e3, 127.7, spectrum)
    inside, fat = np.hypot(x, y) < 0.8, np.broadcast_to([0.3, 0.3, 1.0], x.shape)
    echoes = model.echoes(inside * np.stack([1 - fat, fat]), 330 + 20 * x, 30 + 0 * x)
    one_peak = WaterFat(frequency=127.7, ppm=spectrum.ppm, shares=spectrum.shares, sign=1)
    alone = reconstruct(kspace_of(echoes[..., 2:]), model.times, signal=one_peak)
    assert np.median(alone.fat_fraction[inside[..., 2]]) < 5
    together = reconstruct(kspace_of(echoes), model.times, signal=one_peak)
    assert np.quantile(abs(as_scene(together.fat_fraction) - 100 * fat)[inside], 0.98) < 10


@pytest.mark.parametrize("fat", [False, True])
@pytest.mark.slow
def test_the_field_of_a_bipolar_volume_is_continuous(fat):
    """The slices of a 3D scan lie along the readout, so each has its own odd-even phase."""
    scene, (x, _, z) = body(size=32, slices=7, noise=0), grid(32, 7)
    field = 700 * x + 500 * z
    echoes = scene.trunk * signal(scene.model, fat * scene.fraction, 30, field)
    kspace = kspace_of(alternating(echoes, 4 * z))
    maps = reconstruct(kspace, scene.model.times, signal=WaterFat(3) if fat else None)
    assert np.quantile(abs(as_scene(maps.field_hz) - field)[scene.trunk], 0.99) < 10
    assert maps.provenance["OddEvenPhaseRemoved"]


@pytest.mark.slow
def test_a_partial_run_serves_only_its_own_signal_model(tmp_path, monkeypatch):
    scene, work = body(size=32, slices=2, noise=0, ppm=2), tmp_path / "work"
    scan = read_scan(saved(tmp_path / "scan.npz", scene, field_strength=3))
    water_fat = Settings(signal=WaterFatMapping.from_options())
    first = run_scan(scan, water_fat, work)
    others = (Settings(), Settings(signal=WaterFat(2.9)))
    assert len({first.partial, *(run_scan(scan, each, work).partial for each in others)}) == 3
    monkeypatch.delattr(worker, "calibrate")
    resumed = run_scan(scan, water_fat, work).maps
    for name in ("fat_fraction", "ambiguous", "field_hz", "water"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(first.maps, name))
    assert resumed.provenance == first.maps.provenance
    assert resumed.decay_fits.keys() == first.maps.decay_fits.keys()


class Plateau(SignalModel):
    free_parameters = {"late_share": FreeParameter(0.1, 0, 1)}  # noqa: RUF012

    def predict(self, times, s0, r2star, late_share):
        return s0 * ((1 - late_share) * (-times * r2star).exp() + late_share)


def test_a_users_model_brings_its_own_maps(tmp_path):
    times, (x, y, _) = np.arange(1, 9) * 0.004, grid(32, 2)
    inside, share = np.hypot(x, y) < 0.8, 0.3 + 0.1 * x
    echoes = inside * ((1 - share) * np.exp(-times[:, None, None, None] * 120) + share)
    maps = reconstruct(kspace_of(echoes, noise=0.002), times, signal=Plateau())
    assert np.median(abs(as_scene(maps.parameters["late_share"]) - share)[inside]) < 0.01
    output = RunOutput(SignalMapping.outputs, tmp_path, tmp_path / "scan.npz", None, False)
    output.write(maps, None)
    written = load(tmp_path, "desc-lateshare_parameter")
    np.testing.assert_allclose(written, maps.parameters["late_share"])
    assert "late_share" in (tmp_path / "report.html").read_text()

    model = load_model(signal=Plateau())
    single = reconstruct(kspace_of(echoes[..., :1], 0.5, 0.002), times, weights=model)
    assert np.median(abs(single.parameters["late_share"] - share[..., 0])[inside[..., 0]]) < 0.03


def test_a_stored_slice_of_water_and_fat_still_opens(scene):
    stored = FinishedSlices(STORED / "partial-3").load(0)
    found = volume_precession({0: stored}, None)
    assert_body(scene, *(stored.images[name][..., None] for name in ("fat_fraction", "r2star")))
    assert (found.sign, found.certain) == (1, True) and len(stored.fits) == 3


def cold(scene, celsius):
    """The scene's echoes with water 0.01 ppm higher for each kelvin below 37 °C."""
    shift = 0.01 * (37 - celsius) * scene.model.frequency
    water = signal(scene.model, 0 * scene.fraction, scene.r2star, scene.field_hz + shift)
    fat = signal(scene.model, 100 + 0 * scene.fraction, scene.r2star, scene.field_hz)
    return scene.tissue * (water + scene.fraction / 100 * (fat - water))


@pytest.mark.slow
def test_a_cold_phantom_with_an_error_in_its_first_echo(tmp_path, command):
    scene = body(1.5, 1.2 + 2 * np.arange(6), size=48, noise=0, ppm=2)
    echoes = cold(scene, 20)
    echoes[0] *= np.exp(-0.2j)
    scan = saved(tmp_path / "scan.npz", scene, echoes, 0.9, field_strength=1.5)
    command("recon", scan, *WATER_FAT, "--temperature", 20, "-o", out := tmp_path / "out")
    assert_written(scene, out, points=1)
    assert (sidecar(out)["Temperature"], sidecar(out)["FirstEchoPhaseRemoved"]) == (20, True)


def test_the_temperature_is_recorded_only_if_given_and_belongs_to_the_scan(tmp_path):
    plain, given = (WaterFatMapping.from_options(**x) for x in ({}, {"temperature": 0.0}))
    assert given.describe() == plain.describe() | {"Temperature": 0}
    assert given.config(lambda: 64) == plain.config(lambda: 64) | {"temperature": 0}
    assert "Temperature" not in given.as_stored().describe()
    save_model(load_model(signal=WaterFat(3, temperature=22)), path := tmp_path / "w.safetensors")
    assert load_model(path).signal.temperature == 22
    for celsius in (295, np.nan):
        with pytest.raises(InputError, match="Celsius"):
            WaterFat(3, temperature=celsius)


@pytest.mark.parametrize(
    ("iron", "tesla", "code"), [(1300, 3, "fat-undetermined"), (60, 1.5, "field-strength-contra")]
)
def test_heavy_iron_and_a_wrong_field_strength_warn(iron, tesla, code):
    scene = body(size=40, noise=0, ppm=2, iron=iron)
    kspace = kspace_of(scene.echoes, noise=0.02)
    maps = reconstruct(kspace, scene.model.times, signal=WaterFat(tesla))
    assert any(each.code.startswith(code) for each in maps.findings)
    assert maps.tissue[scene.liver[..., 0]].mean() > 0.9
