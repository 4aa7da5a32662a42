"""`fit` and `bids` on simulated bodies with fat."""

import csv
import json

import numpy as np
import pytest

from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model
from tests.body_files import WATER_FAT, assert_written, coil_images, save_images
from tests.study_files import load, save, sidecar, validated
from tests.water_fat.phantom import alternating, body, grid, noisy, signal


@pytest.fixture(scope="module")
def scene():
    return body(size=48, slices=2, noise=0.01)


@pytest.fixture
def images(tmp_path, scene):
    return save_images(tmp_path / "in", scene.echoes, scene.model.times, MagneticFieldStrength=3)


def test_all_maps_are_written_and_right(tmp_path, command, scene, images):
    out, labels = tmp_path / "out", save(tmp_path / "labels", 1 * scene.liver)
    status, _, said = command("fit", images, *WATER_FAT, "-o", out, "--regions", labels)
    assert status == 0 and "warning" not in said and "low flip angle" in said
    assert_written(scene, out)
    for name, expected in (("_water", 0.8), ("_fat", 0.2), ("_S0map", 1)):
        assert load(out, name)[scene.liver].mean() == pytest.approx(expected, abs=0.01)
    assert np.quantile(abs(load(out, "fieldmap") - scene.field_hz)[scene.trunk], 0.99) < 5
    for name, width, truth in (
        ("R2starmap", "_uncertainty", scene.r2star),
        ("FFmap", "FFuncertainty", scene.fraction),
    ):
        assert 0.85 < (abs(load(out, name) - truth) < load(out, width))[scene.tissue].mean() < 0.95
    assert np.mean(load(out, "tissue_mask") == scene.tissue) > 0.97

    stated = json.loads((out / "in_FFmap.json").read_text())
    assert (stated["Units"], stated["PrecessionSign"]) == ("percent", 1)
    assert stated["ImagingFrequency"] == pytest.approx(127.73, abs=0.01)
    with (out / "in_regions.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert float(row["FF_mean"]) == pytest.approx(20, abs=0.5)
    report = (out / "report.html").read_text()
    assert all(text in report for text in ("Fat fraction", "Water", "% fat, R2* ="))
    assert "exponential" not in report


def test_the_default_warns_of_fat_and_replaces_only_its_own_files(tmp_path, command, scene, images):
    out = tmp_path / "out"
    command("fit", images, *WATER_FAT, "-o", out)
    scanners = save(out / "in_water", scene.fraction, ImageType=["DERIVED", "WATER"])
    unknown = save_images(tmp_path / "x" / "in", scene.echoes, scene.model.times)
    status, _, said = command("fit", unknown, "-o", out, "--overwrite")
    assert status == 0 and "far better than one exponential" in said
    assert not [*out.glob("*FF*"), *out.glob("*_fat.*"), *out.glob("*ambiguous*")]
    assert scanners.exists() and "SignalModel" not in sidecar(out)


def test_a_scanners_water_image_is_not_overwritten_unasked(tmp_path, refusal, scene, images):
    save(tmp_path / "out" / "in_water", scene.fraction)
    assert "in_water.nii.gz exists" in refusal("fit", images, *WATER_FAT, "-o", tmp_path / "out")


def test_the_other_sign_is_found_and_can_be_overridden(tmp_path, command, scene):
    folder = save_images(tmp_path / "in", scene.echoes.conj(), scene.model.times)
    flags = (*WATER_FAT, "--field-strength", "3T", "-o")
    command("fit", folder, *flags, tmp_path / "found")
    assert_written(scene, tmp_path / "found")
    field = load(tmp_path / "found", "fieldmap")
    assert np.median(abs(field - scene.field_hz)[scene.trunk]) < 2
    said = command("fit", folder, "--precession-sign", "1", *flags, tmp_path / "given")[2]
    assert "given as 1, but -1 fits the data better" in said
    assert (
        np.corrcoef(load(tmp_path / "given", "fieldmap")[scene.trunk], field[scene.trunk])[0, 1] < 0
    )
    records = [sidecar(tmp_path / name) for name in ("found", "given")]
    found = [(each["PrecessionSign"], each["PrecessionSignSource"]) for each in records]
    assert found == [(-1, "data"), (1, "given")]


def test_the_users_spectrum_and_the_exact_frequency_are_used(tmp_path, command, scene):
    model = water_fat_model(scene.model.times, 123.2, FatSpectrum((-3.1, -1.0), (0.7, 0.3)))
    amplitudes = np.stack([100 - scene.fraction, scene.fraction]) * scene.tissue / 100
    echoes = noisy(model.echoes(amplitudes, scene.field_hz / 4, scene.r2star), 0.005)
    stated = {"ImagingFrequency": 123.2, "MagneticFieldStrength": 3}
    folder = save_images(tmp_path / "in", echoes, model.times, **stated)
    (peaks := tmp_path / "peaks.csv").write_text("ppm,share\n-3.1,70\n-1.0,30\n")
    command("fit", folder, *WATER_FAT, "--fat-spectrum", peaks, "-o", tmp_path / "out")
    assert np.quantile(abs(load(tmp_path / "out", "FFmap") - scene.fraction)[scene.tissue], 0.9) < 1
    assert sidecar(tmp_path / "out")["ImagingFrequency"] == 123.2


def test_uncombined_coils_with_heavy_iron(tmp_path, command):
    """Their sum of squares has a floor, and their phase is relative to the first echo."""
    scene = body(size=48, noise=0, iron=500, ppm=2)
    coils = noisy(coil_images(scene.echoes, 12), 0.02)
    folder = save_images(tmp_path / "in", np.moveaxis(coils, 1, -1), scene.model.times)
    command("fit", folder, *WATER_FAT, "--field-strength", "3T", "-o", tmp_path / "out")
    assert sidecar(tmp_path / "out")["CombinedImages"] == 12
    assert_written(scene, tmp_path / "out", points=2.5, share=0.06)


@pytest.mark.parametrize("masked", [False, True])
def test_magnitudes_give_the_water_dominant_answer_above_the_floor(tmp_path, command, masked):
    scene = body(size=48, noise=0, iron=400)
    magnitudes = np.linalg.norm(noisy(coil_images(scene.echoes, 16), 0.02), axis=1)
    magnitudes *= scene.tissue if masked else 1
    folder = save_images(tmp_path / "in", magnitudes, scene.model.times, MagneticFieldStrength=3)
    said = command("fit", folder, *WATER_FAT, "-o", out := tmp_path / "out")[2]
    assert "water is taken to outweigh fat" in said and not list(out.glob("*fieldmap*"))
    assert sidecar(out)["NoiseFloorSource"] == ("decays" if masked else "air")
    assert np.median(load(out)[scene.liver]) == pytest.approx(400, rel=0.06)
    assert np.median(load(out, "FFmap")[scene.liver]) == pytest.approx(20, abs=2)


@pytest.mark.parametrize(
    ("times_ms", "flags", "message"),
    [
        ([1.2, 2.3, 3.4, 4.5], WATER_FAT, "--field-strength 3T"),
        ([1.2, 2.3], (*WATER_FAT, "--field-strength", "3T"), "too few"),
        ([2.3, 4.6, 6.9, 9.2], (*WATER_FAT, "--field-strength", "3T"), "cannot tell fat"),
        ([1.2, 2.3, 3.4], (*WATER_FAT, "--field-strength", "128"), "not that of a scanner"),
        ([1.2, 2.3, 3.4], ("--precession-sign", "-1"), "add --signal water-fat"),
        ([1.2, 2.3, 3.4], (*WATER_FAT, "--fat-spectrum", "absent.csv"), "absent.csv"),
    ],
)
def test_refusals(tmp_path, refusal, times_ms, flags, message):
    scene = body(times_ms=times_ms, size=24)
    folder = save_images(tmp_path / "in", scene.echoes, scene.model.times)
    assert message in refusal("fit", folder, *flags, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_passes_the_validator_and_knows_its_signal_model(tmp_path, command, scene):
    raw, out = tmp_path / "raw", tmp_path / "out"
    pattern = "sub-a/anat/sub-a_echo-{}_part-mag_MEGRE"
    save_images(raw, scene.echoes, scene.model.times, pattern, phase="")
    (raw / "MEGRE.json").write_text('{"MagneticFieldStrength": 3}')
    assert command("bids", raw, out, "participant", *WATER_FAT)[0] == 0
    assert_written(scene, out)
    assert validated(out)["subjects"] == ["a"]
    status, _, said = command("bids", raw, out, "participant")
    assert status == 2 and "--overwrite" in said


@pytest.mark.parametrize("times_ms", [[4, 9, 14, 19], [3, 7, 13, 17, 25]])
@pytest.mark.parametrize("bipolar", [False, True])
def test_the_default_field_map_of_a_volume_has_no_wraps(tmp_path, command, times_ms, bipolar):
    x, y, z = grid(32, 5)
    inside, truth = np.hypot(x, y) < 0.85, 240 * x + 60 * y * y + 400 * z
    model = EchoModel.one_exponential(np.array(times_ms) / 1e3)
    echoes = alternating(signal(model, 0 * x, 25, truth), bipolar * (0.4 + 1.5 * y))
    folder = save_images(tmp_path / "in", noisy(inside * echoes, 0.005), model.times)
    said = command("fit", folder, "-o", tmp_path / "out")[2]
    assert abs(load(tmp_path / "out", "fieldmap") - truth)[inside].max() < 1.5
    assert ("as if bipolar" in said) == bipolar and "fat" not in said.replace(str(tmp_path), "")
