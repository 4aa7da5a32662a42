"""Spin echoes through each verb, against the Bloch equations."""

import json

import numpy as np
import pytest

from admm_t2star import SpinEcho, load_model, reconstruct
from tests.spin_echoes import bloch_echoes, sum_of_squares
from tests.study_files import BODY, SPOT, X, assert_rate, load, save_scan, validated

TIMES, ANGLE = 0.012 * np.arange(1, 9), 140 + 20 * X
TRAINS = BODY * abs(bloch_echoes(12.0 * (1 + SPOT), ANGLE, TIMES[0], len(TIMES)))
IMAGES = 800 * sum_of_squares(TRAINS, 0.004)
SPIN_ECHO = ("--signal", "spin-echo")


def kspace():
    maps = np.stack([np.exp(1j * n * X) * (1.5 + np.cos(n + 2 * X)) for n in range(4)])
    images = np.fft.ifftshift((TRAINS[:, None] * maps)[..., 0], (2, 3))
    noise = np.random.default_rng(0).normal(0, 0.003, (*images.shape, 2)) @ [1, 1j]
    return (np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3)) + noise).astype("c8")


def assert_written(folder):
    assert_rate(load(folder, "_R2map"), 12)
    assert_rate(1 / load(folder, "_T2map").clip(1e-3), 12)
    assert np.median(abs(load(folder, "_angle") - ANGLE)[BODY]) < 3
    assert load(folder, "_uncertainty")[BODY].min() > 0
    (path,) = folder.rglob("*_T2map.json")
    sidecar = json.loads(path.read_text())
    assert (sidecar["Units"], sidecar["AssumedT1"], sidecar["Warnings"]) == ("s", 1, [])


def test_fit_writes_t2_in_place_of_t2star(command, tmp_path):
    files = save_scan(tmp_path, "sub-01_echo-{}_MESE", IMAGES, TIMES, ScanningSequence="SE")
    out = tmp_path / "out"
    assert command("fit", *files, "-o", out, *SPIN_ECHO)[0] == 0
    assert_written(out)
    assert (out / "sub-01_T2map.nii.gz").exists() and not list(out.glob("*star*"))
    assert "R2*" not in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "sidecar"), [("echo{}", {"ScanningSequence": "SE"}), ("sub-01_echo-{}_MESE", {})]
)
def test_without_the_option_fit_names_it(command, tmp_path, name, sidecar):
    files = save_scan(tmp_path, name, IMAGES, TIMES, **sidecar)
    status, _, errors = command("fit", *files, "-o", tmp_path / "out")
    assert status == 0 and "use --signal spin-echo" in errors
    assert np.median(load(tmp_path / "out")[BODY & ~SPOT]) < 0.95 * 12


def test_bids_fits_each_scan_by_its_own_model(command, tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    save_scan(raw, "sub-01/anat/sub-01_echo-{}_MESE", IMAGES, TIMES)
    save_scan(raw, "sub-01/anat/sub-01_echo-{}_T2starw")
    assert command("bids", raw, out, "participant")[0] == 0
    assert (out / "sub-01/anat/sub-01_acq-MESE_T2map.nii.gz").exists()
    assert_rate(load(out, "_acq-MESE_R2map"), 12)
    assert_rate(load(out, "sub-01_R2starmap"))
    assert (out / "summary.tsv").read_text().splitlines()[0].endswith("\tmedian_R2")
    validated(out)


def test_recon_replaces_the_maps_of_another_model(command, tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=kspace(), te=TIMES)
    words = ("recon", tmp_path / "scan.npz", "-o", tmp_path / "out", "--overwrite", "--echoes")
    assert command(*words)[0] == command(*words, *SPIN_ECHO)[0] == 0
    assert_written(tmp_path / "out")
    assert not [*tmp_path.rglob("*star*"), *tmp_path.rglob("*fieldmap*")]
    assert len(list(tmp_path.rglob("*_MESE.nii.gz"))) == 2 * len(TIMES)


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
@pytest.mark.slow
def test_evaluate_and_train_take_the_model(command, tmp_path):
    scan, weights = tmp_path / "scan.npz", tmp_path / "tuned" / "weights.safetensors"
    np.savez(scan, kspace=kspace(), te=TIMES)
    short = ("trainer.steps=1", "trainer.validate_every=1", "sampling.calibration=12")
    options = (*SPIN_ECHO, "--t1", 1.1, "--rate", 0.6)
    assert command("train", scan, "-o", weights.parent, *options, *short)[0] == 0
    assert load_model(weights).signal.t1 == 1.1
    assert command("evaluate", scan, "-o", tmp_path / "trial", *options)[0] == 0
    row = (tmp_path / "trial" / "evaluation.csv").read_text().splitlines()[1].split(",")
    assert float(row[4]) < 0.08
    maps = reconstruct(scan, weights=weights)
    assert maps.field_hz is None and maps.parameters.keys() == {"refocusing_angle", "t2"}


def test_what_is_no_train_is_refused(refusal, tmp_path):
    files = save_scan(tmp_path, "echo{}")
    assert "no CPMG train" in refusal("fit", *files, "-o", tmp_path / "out", *SPIN_ECHO)
    assert "add --signal spin-echo" in refusal("fit", *files, "-o", tmp_path / "out", "--t1", 1)
    assert "no spin echoes" in refusal("train", "-o", tmp_path / "out", *SPIN_ECHO)
    with pytest.raises(ValueError, match="seconds"):
        SpinEcho(t1=1200)
