"""`evaluate` and `train` under the signal model of water and fat."""

import csv

import numpy as np
import pytest

from admm_t2star import ScanDataModule, SimulatorDataModule, WaterFat, load_model
from tests.body_files import WATER_FAT, kspace_of
from tests.support import LIGHTNING_ADVICE
from tests.water_fat.phantom import body

pytestmark = LIGHTNING_ADVICE
SCENE = body(size=32, noise=0, ppm=2)


@pytest.fixture
def scan(tmp_path):
    arrays = {"kspace": kspace_of(SCENE.echoes, noise=0.003), "te": SCENE.model.times}
    np.savez(tmp_path / "full.npz", **arrays, field_strength=3)
    return tmp_path / "full.npz"


def test_evaluate_scores_against_a_reference_of_water_and_fat(tmp_path, command, scan):
    labels, out = tmp_path / "labels.npy", tmp_path / "out"
    np.save(labels, 1 * SCENE.liver[..., 0])
    status, table, _ = command(
        "evaluate", scan, *WATER_FAT, "--rate=0.8", "--labels", labels, "-o", out
    )
    assert status == 0 and "Fat error" in table
    (trial,), (liver,) = (
        csv.DictReader((out / name).read_text().splitlines())
        for name in ("evaluation.csv", "regions.csv")
    )
    assert 0 < float(trial["fat_fraction_error"]) < 1 and float(trial["error"]) < 0.1
    assert float(liver["reference"]) == pytest.approx(60, rel=0.02)


@pytest.mark.slow
def test_train_stores_the_model_at_the_scans_frequency(tmp_path, command, refusal, scan):
    brief = ["--rate=0.6", "sampling.calibration=8", "trainer.steps=1", "trainer.validate_every=1"]
    brief += ["experiment=paper", "model.stages=2", "model.iterations=1"]
    assert command("train", scan, *WATER_FAT, *brief, "-o", tmp_path / "run")[0] == 0
    weights = tmp_path / "run" / "weights.safetensors"
    assert load_model(weights).signal.frequency == pytest.approx(127.73, abs=0.01)
    both = ("--weights", "shipped", weights, "-o", tmp_path / "trial")
    assert "different signal models" in refusal("evaluate", scan, *both)
    other = ("--weights", weights, "--field-strength", "1.5T", "-o", tmp_path / "other")
    assert "one field strength" in refusal("train", scan, *other)


def test_the_flags_amount_to_an_override(tmp_path, command):
    (peaks := tmp_path / "peaks.csv").write_text("-3.4,1\n")
    flags = ("--field-strength", "64MHz", "--fat-spectrum", peaks, "--precession-sign", "-1")
    signal = (
        "{_target_: admm_t2star.WaterFat, frequency: 64.0, ppm: [-3.4], shares: [1.0], sign: -1}"
    )
    printed = command("train", *WATER_FAT, *flags, "--cfg", "job")[1]
    assert "WaterFat" in printed
    assert printed == command("train", f"+model.signal={signal}", "--cfg", "job")[1]


def test_the_references_of_training_come_from_the_signal_model(scan):
    data = ScanDataModule(scan, rate=0.6, sampling={"calibration": 8}, signal=WaterFat(3))
    reference = next(iter(data.val_dataloader())).reference
    assert reference.r2star[0, SCENE.liver[..., 0]].mean() == pytest.approx(60, rel=0.02)
    simulated = SimulatorDataModule(signal=WaterFat(1.5), size=32, head_size=(32, 40))
    example = next(iter(simulated.val_dataloader()))
    assert example.reference.residual[example.tissue].median() < 0.1
    assert example.reference.parameters["fat_fraction"][example.tissue].max() > 20
