"""Echo images as converters write them."""

import json

import nibabel
import numpy as np

TE = (0.004, 0.009, 0.015)
AFFINE = np.array([[0, -2.0, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])

_X, _Y, _ = np.meshgrid(np.linspace(-1, 1, 24), np.linspace(-1, 1, 22), [0, 1], indexing="ij")
INSIDE = _X**2 + _Y**2 < 0.7
HZ = 12 + 50 * _X + 20 * _Y
_NOISE = np.random.default_rng(0).normal(0, 5, (len(TE), *_X.shape, 2)) @ [1, 1j]
ECHOES = 900 * INSIDE * np.exp(np.multiply.outer(TE, -30 + 2j * np.pi * HZ)) + _NOISE
MAGNITUDE, PHASE = abs(ECHOES), np.angle(ECHOES)


def save(path, values, affine=AFFINE, **sidecar):
    path.parent.mkdir(exist_ok=True)
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    nibabel.save(nibabel.Nifti1Image(values.astype(kind), affine), path)
    if sidecar:
        beside = path.with_name(path.name.split(".")[0] + ".json")
        beside.write_text(json.dumps(sidecar), "utf-8-sig")
    return path


def save_series(folder, pattern, echoes, kind=None, numbers=(1, 2, 3), **sidecar):
    """One file for each echo. `kind` continues the ImageType."""
    if kind:
        sidecar["ImageType"] = ["ORIGINAL", "PRIMARY", *kind.split(",")]
    return [
        save(folder / f"{pattern.format(n)}.nii", echo, EchoTime=time, EchoNumber=n, **sidecar)
        for n, echo, time in zip(numbers, echoes, TE, strict=False)
    ]


def assert_read(images, gain=1, phase=PHASE):
    np.testing.assert_allclose(images.magnitude, gain * MAGNITUDE, rtol=1e-5)
    assert tuple(images.echo_times) == TE
    if phase is None:
        assert images.phase is None
    else:
        assert_same_steps(images.phase, phase)


def assert_same_steps(found, expected, where=INSIDE):
    """An offset that all echoes share has no bearing on the field."""
    miss = np.angle(np.exp(1j * np.diff(found - expected, axis=0)))
    assert abs(miss[:, where]).max() < 0.03
