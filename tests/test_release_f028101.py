"""What release f028101 wrote, used as a user would after an upgrade. Never rewrite those files."""

import json
import runpy
import shutil

import numpy as np
import pytest

from admm_t2star import ADMMLightningModule, WaterFat, load_model, reconstruct
from tests.body_files import WATER_FAT
from tests.study_files import load
from tests.support import LIGHTNING_ADVICE, STORED, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
RELEASE = STORED / "f028101"
# Four slices of whole numbers transform without rounding, so that the digest in the name of a
# partial run is the same on every processor.
VOLUME = RELEASE / "volume.npz"
FLAGS = {"exponential": (), "water-fat": WATER_FAT}
each_signal = pytest.mark.parametrize("signal", FLAGS)


def assert_stored_maps(maps, name, **tolerances):
    with np.load(RELEASE / name) as stored:
        tissue = stored["tissue"]
        assert tissue.mean() > 0.1
        for key, atol in tolerances.items():
            found = getattr(maps, key)[tissue]
            np.testing.assert_allclose(found, stored[key][tissue], 0.01, atol, err_msg=key)


def test_a_simulated_scan_gives_its_truth():
    maps = reconstruct(RELEASE / "simulated.npz")
    with np.load(RELEASE / "simulated_truth.npz") as truth:
        assert relative_error(maps.r2star, truth["r2star"], truth["brain"]) < 0.15


def test_the_shipped_weights_give_the_maps_they_gave():
    maps = reconstruct(STORED / "scan.npz", weights=RELEASE / "shipped.safetensors")
    assert_stored_maps(maps, "shipped-maps.npz", r2star=0, s0=0, uncertainty=0)
    with np.load(RELEASE / "shipped-maps.npz") as stored:
        assert len(maps.history["change"]) + 1 == stored["stages"]


def test_weights_tuned_for_water_and_fat_give_the_maps_they_gave():
    weights = RELEASE / "water-fat.safetensors"
    signal = load_model(weights).signal
    assert isinstance(signal, WaterFat) and signal.frequency == pytest.approx(127.73, abs=0.01)
    maps = reconstruct(VOLUME, weights=weights)
    assert_stored_maps(maps, "water-fat-maps.npz", r2star=0.5, s0=0, fat_fraction=0.2)


@LIGHTNING_ADVICE
def test_an_interrupted_training_carries_on(tmp_path, command, monkeypatch):
    out, taken, step = tmp_path / "out", [], ADMMLightningModule.training_step

    def counted(module, *arguments):
        taken.append(module.global_step)
        return step(module, *arguments)

    monkeypatch.setattr(ADMMLightningModule, "training_step", counted)
    shutil.copytree(RELEASE / "train", out)
    line = ["train", STORED / "scan.npz", "--self-supervised", "experiment=paper", "model.stages=2"]
    line += ["model.iterations=1", "trainer.validate_every=1", "trainer.steps=3"]
    assert command(*line, "-o", out)[0] == 0
    assert taken == [1, 2] and not (out / ".partial").exists()
    resumed, undisturbed = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (out / "metrics.csv", RELEASE / "train-metrics.csv")
    )
    for column in ("step", "val_loss", "lambda1"):
        np.testing.assert_allclose(resumed[column], undisturbed[column], 0.01, err_msg=column)


@each_signal
def test_an_interrupted_reconstruction_carries_on(tmp_path, command, signal):
    """The folder's name covers the shipped weights too, so new ones rightly start afresh."""
    out = shutil.copytree(RELEASE / f"recon-{signal}", tmp_path / "out")
    status, _, said = command("recon", VOLUME, *FLAGS[signal], "-o", out)
    assert status == 0 and "2 of 4 slices" in said and not (out / ".partial").exists()
    names = {"r2star": "R2starmap"} | ({"fat_fraction": "_FFmap"} if FLAGS[signal] else {})
    for index in (0, 1):
        (path,) = (RELEASE / f"recon-{signal}").glob(f".partial/*/slice-{index:05d}.npz")
        with np.load(path) as stored:
            for key, suffix in names.items():
                np.testing.assert_array_equal(load(out, suffix)[index], stored[key])
    assert load(out)[2:].any((1, 2)).all()


@each_signal
def test_sidecars_keep_their_keys_and_meaning(tmp_path, command, signal):
    assert command("recon", VOLUME, *FLAGS[signal], "-o", tmp_path)[0] == 0
    paths = list((RELEASE / f"sidecars-{signal}").iterdir())
    assert paths
    for path in paths:
        stored, written = (json.loads(p.read_text()) for p in (path, tmp_path / path.name))
        for key, value in stored.items():
            assert key in written and (value is None or type(written[key]) is type(value)), key
        assert written["Options"].items() >= stored["Options"].items()
        fixed = ("Units", "EchoTime", "EstimationAlgorithm", "SignalModel")
        for key in (*fixed, "ImagingFrequency", "FatSpectrum", "PrecessionSign"):
            assert key not in stored or written[key] == stored[key], key


@each_signal
def test_a_finished_scan_of_a_study_counts_as_done(tmp_path, command, signal):
    out = shutil.copytree(RELEASE / f"bids-{signal}", tmp_path / "out")
    (report := out / "sub-01" / "anat" / "sub-01_report.html").touch()  # the pages are not stored
    status, _, said = command("bids", RELEASE / "study", out, "participant", *FLAGS[signal])
    assert status == 0 and "1 of these were finished by an earlier run" in said
    assert not report.read_bytes()


def test_the_program_in_the_manual_runs_unchanged():
    names = runpy.run_path(str(STORED / "programs" / "f028101.py.txt"))
    truth = names["scan"].truth()
    for name in ("exact", "solution"):
        assert relative_error(names[name].r2star.detach().numpy(), truth.r2star, truth.brain) < 0.2
    assert names["output"].stage.index == 5
