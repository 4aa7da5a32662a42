"""Small studies with known answers: a disc with a spot that decays twice as fast."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

TE = np.array([0.004, 0.011, 0.018, 0.025])
AFFINE = np.diag([2.0, 2.0, 3.0, 1.0])
X, Y, _ = np.meshgrid(np.linspace(-1, 1, 30), np.linspace(-1, 1, 28), [0], indexing="ij")
BODY, SPOT = X**2 + Y**2 < 0.65, (X - 0.3) ** 2 + Y**2 < 0.1
HZ = 10 + 25 * X


def echoes(rate=30, times=TE, noise=4.0, gain=1.0, seed=0):
    """Complex `(echo, x, y, 1)`, with an S0 of 800 times `gain`."""
    clean = (
        800 * gain * BODY * np.exp(np.multiply.outer(times, 2j * np.pi * HZ - rate * (1 + SPOT)))
    )
    return clean + np.random.default_rng(seed).normal(0, noise, (*clean.shape, 2)) @ [1, 1j]


def save(stem, values, affine=AFFINE, **sidecar):
    stem.parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(values.astype(np.float32), affine).to_filename(f"{stem}.nii.gz")
    if sidecar:
        Path(f"{stem}.json").write_text(json.dumps(sidecar))
    return Path(f"{stem}.nii.gz")


def save_scan(root, pattern, values=None, times=TE, **sidecar):
    """A file for each echo, whose number takes the place of {} in `pattern`."""
    values = abs(echoes(times=times)) if values is None else values
    pairs = enumerate(zip(values, times, strict=True), 1)
    return [save(root / pattern.format(n), echo, EchoTime=te, **sidecar) for n, (echo, te) in pairs]


def load(folder, suffix="R2starmap"):
    (path,) = folder.rglob(f"*{suffix}.nii.gz")
    return nibabel.load(path).get_fdata()


def sidecar(folder):
    (path,) = folder.rglob("*R2starmap.json")
    return json.loads(path.read_text())


def assert_rate(r2star, rate=30, tolerance=0.03):
    assert np.median(r2star[BODY & ~SPOT]) == pytest.approx(rate, rel=tolerance)
    assert np.median(r2star[SPOT]) == pytest.approx(2 * rate, rel=tolerance)


def assert_field(field):
    assert np.quantile(abs(field - HZ)[BODY], 0.95) < 1


def validated(dataset):
    """The BIDS validator's summary, which must find no error."""
    validator = Path(sys.executable).with_name("bids-validator-deno")
    result = subprocess.run([validator, "--json", dataset], capture_output=True, text=True)
    report = json.loads(result.stdout)
    assert not [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]
    return report["summary"]
