"""What the sidecars pass on to other programs, and to `fit`."""

import json

import numpy as np
import pytest

from tests.study_files import AFFINE, SPOT, TE, echoes, save, save_scan, sidecar

STATED = {
    "MagneticFieldStrength": 3,
    "ImagingFrequency": 123.2,
    "RepetitionTime": 0.04,
    "FlipAngle": 15,
}


def codes(folder):
    return [each["Code"] for each in sidecar(folder)["Findings"]]


@pytest.mark.parametrize("method", ["reference", "unrolled"])
def test_fit_gives_no_interval_for_regularised_echoes(tmp_path, command, method):
    images = np.fft.ifftshift(echoes()[:, None, ..., 0], (-2, -1))
    np.savez(tmp_path / "scan.npz", kspace=np.fft.fftshift(np.fft.fft2(images), (-2, -1)), te=TE)
    line = ["--echoes", "--field-strength", "3T", "--method", method, "-o", tmp_path / "recon"]
    assert command("recon", tmp_path / "scan.npz", *line)[0] == 0
    echo = json.loads((tmp_path / "recon/scan_echo-1_part-phase_MEGRE.json").read_text())
    assert (echo["MagneticFieldStrength"], echo["Sources"]) == (3, ["scan.npz"])
    assert echo["Regularised"] == (method != "reference")
    assert command("fit", tmp_path / "recon", "-o", tmp_path / "fit")[0] == 0
    assert bool(list(tmp_path.glob("fit/*uncertainty*"))) == (method == "reference")
    assert ("no-uncertainty" in codes(tmp_path / "fit")) == (method != "reference")


def test_a_study_passes_on_its_acquisition_and_sources(tmp_path, command):
    raw, out = tmp_path / "raw", tmp_path / "out"
    save_scan(raw, "sub-01/anat/sub-01_echo-{}_MEGRE", **STATED)
    (raw / "dataset_description.json").write_text('{"Name": "A", "BIDSVersion": "1.10.0"}')
    labels = save(tmp_path / "labels", SPOT.repeat(2, 0), AFFINE @ np.diag([0.5, 1, 1, 1]))
    assert command("bids", raw, out, "participant", "--regions", labels)[0] == 0
    found = sidecar(out / "sub-01")
    assert STATED.items() <= found.items() and "labels-resampled" in codes(out / "sub-01")
    link = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]["raw"]
    paths = [out / link / uri.removeprefix("bids:raw:") for uri in found["Sources"]]
    assert len(paths) == len(TE) and all(path.exists() for path in paths)


def test_a_given_field_strength_explains_opposed_echoes(tmp_path, command):
    for n, echo in enumerate(abs(echoes())[1::-1], 1):
        save(tmp_path / f"in/dixon_TE{n}", echo, **STATED)
    line = ["--te", "2.3,4.6ms", "--field-strength", "1.5T", "-o", tmp_path / "out"]
    assert command("fit", tmp_path / "in", *line)[0] == 0
    found = sidecar(tmp_path / "out")
    assert found["MagneticFieldStrength"] == 1.5 and "ImagingFrequency" not in found
    assert "echo-order-guessed" not in codes(tmp_path / "out")
    assert any("water and fat cancel" in warning for warning in found["Warnings"])
