import json

import nibabel
import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.images.read import read_echo_images
from tests.io import scans
from tests.io.scans import TE, assert_close

MAGNITUDE = abs(scans.images((9, 8, 7))[:, 0]).astype(np.float32)
PHASE = np.angle(scans.noise(MAGNITUDE.shape))
AFFINE = np.array([[0, -2.0, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])


def save(path, values, affine=AFFINE, **sidecar):
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(
            json.dumps(sidecar), "utf-8-sig"
        )
    return path


def test_a_4d_file_with_unsorted_times(tmp_path):
    path = save(tmp_path / "écho, 4D.nii.gz", np.moveaxis(MAGNITUDE[::-1], 0, -1))
    images = read_echo_images([path], TE[::-1])
    assert_close(images.magnitude, MAGNITUDE)
    assert_close(images.affine, AFFINE)
    assert (tuple(images.echo_times), images.phase, images.warnings) == (TE, None, ())
    with pytest.raises(InputError, match="--te"):
        read_echo_images([path], None)
    with pytest.raises(InputError, match="3 echoes but --te gives 2"):
        read_echo_images([path], TE[:2])


@pytest.mark.parametrize(
    ("magnitude", "phase", "marks", "scale"),
    [
        ("gre_e{}", "gre_e{}_ph", {}, 4096 / np.pi),
        ("sub-1_echo-{}_part-mag_MEGRE", "sub-1_echo-{}_part-phase_MEGRE", {}, 1),
        ("b{}", "a{}", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, 1),
    ],
)
def test_a_folder_with_phase_images(tmp_path, magnitude, phase, marks, scale):
    for n, time in enumerate(TE):
        save(tmp_path / f"{magnitude.format(n + 1)}.nii", MAGNITUDE[n], EchoTime=time)
        save(tmp_path / f"{phase.format(n + 1)}.nii", PHASE[n] * scale, EchoTime=time, **marks)
    save(tmp_path / "sub-1_R2starmap.nii", MAGNITUDE[0])
    images = read_echo_images([tmp_path], None)
    assert_close(images.magnitude, MAGNITUDE)
    assert_close(images.phase, PHASE)
    assert tuple(images.echo_times) == TE and "R2starmap" in images.warnings[0]


def test_real_and_imaginary_parts(tmp_path):
    for n, echo in enumerate(MAGNITUDE * np.exp(1j * PHASE)):
        save(tmp_path / f"gre_e{n}_real.nii", echo.real)
        save(tmp_path / f"gre_e{n}_imaginary.nii", echo.imag)
    images = read_echo_images([tmp_path], TE)
    assert_close(images.magnitude, MAGNITUDE)
    assert_close(images.phase, PHASE)


def test_given_times_follow_the_echo_numbers(tmp_path):
    paths = [save(tmp_path / f"gre_e{n}.nii", MAGNITUDE[e]) for e, n in enumerate((1, 2, 10))]
    assert_close(read_echo_images(sorted(paths), TE).magnitude, MAGNITUDE)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("a_ph", PHASE, "is a phase image"),
        ("a", PHASE, "looks like a phase image"),
        ("a", (PHASE + np.pi) * 2047.5 / np.pi, "looks like a phase image"),
        ("a", MAGNITUDE * np.nan, "NaN"),
        ("a", MAGNITUDE * 0, "all zero"),
        ("a", MAGNITUDE[:1], "one echo"),
    ],
)
def test_refused_images(tmp_path, name, values, words):
    with pytest.raises(InputError, match=words):
        read_echo_images([save(tmp_path / f"{name}.nii", np.moveaxis(values, 0, -1))], TE)


def test_files_that_do_not_belong_together(tmp_path):
    paths = [save(tmp_path / f"gre_e{n}.nii.gz", MAGNITUDE[n]) for n in range(3)]
    for other, words in [
        (save(tmp_path / "moved.nii", MAGNITUDE[0], np.eye(4)), "differ in size or position"),
        (save(tmp_path / "gre_e0_ph.nii", PHASE[0]), "3 magnitude and 1 phase"),
        (save(tmp_path / "run2_e0.nii", MAGNITUDE[0]), "same echo number"),
    ]:
        with pytest.raises(InputError, match=words):
            read_echo_images([*paths, other], TE)
    paths[0].write_bytes(paths[0].read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        read_echo_images(paths, TE)
