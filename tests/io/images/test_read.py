import numpy as np
import pytest

from admm_t2star.data.findings import messages
from admm_t2star.errors import InputError
from admm_t2star.io.images.read import read_echo_images
from tests.io.image_files import (
    AFFINE,
    ECHOES,
    INSIDE,
    MAGNITUDE,
    PHASE,
    TE,
    assert_read,
    save,
    save_series,
)


def test_a_4d_file_with_unsorted_times(tmp_path):
    path = save(tmp_path / "écho, T2_map.nii.gz", np.moveaxis(MAGNITUDE[::-1], 0, -1))
    images = read_echo_images([path], TE[::-1])
    assert_read(images, phase=None)
    np.testing.assert_array_equal(images.affine, AFFINE)
    assert messages(images.findings) == ()
    with pytest.raises(InputError, match="T2_map.nii.gz; give --te"):
        read_echo_images([path], None)
    with pytest.raises(InputError, match="T2_map.* 3 echoes but --te gives 2"):
        read_echo_images([path], TE[:2])


@pytest.mark.parametrize(
    ("magnitude", "phase", "marks"),
    [
        ("gre_e{}", "gre_e{}_ph", {}),
        ("gre_mag_phase_e{}", "gre_mag_phase_e{}_ph", {}),
        ("gre_e{}_t15", "gre_e{}_ph_t15", {}),
        ("sub-1_echo-{}_part-mag_MEGRE", "sub-1_echo-{}_part-phase_MEGRE", {}),
        ("mag/echo{}", "phase/echo{}_phase", {}),
        ("magnitude{}", "phase{}", {}),
        ("b{}", "a{}", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}),
        ("b{}", "b{}_real", {"ImageType": ["ORIGINAL", "PRIMARY", "PHASE MAP", "P", "FFE"]}),
        ("b{}", "a{}", {"ComplexImageComponent": "PHASE"}),
        ("gre_e{}", "gre_e{}_ph", {"ImageType": ["ORIGINAL", "PRIMARY", "M"]}),
    ],
)
def test_a_folder_with_phase_images(tmp_path, magnitude, phase, marks):
    for n, time in enumerate(TE):
        first = save(tmp_path / f"{magnitude.format(n + 1)}.nii", MAGNITUDE[n], EchoTime=time)
        save(tmp_path / f"{phase.format(n + 1)}.nii", PHASE[n], EchoTime=time, **marks)
    save(first.with_name("sub-1_R2starmap.nii"), MAGNITUDE[0])
    images = read_echo_images([tmp_path], None)
    assert_read(images)
    assert len(messages(images.findings)) == 1 and messages(images.findings)[0].endswith(
        ": sub-1_R2starmap.nii"
    )


@pytest.mark.parametrize("name", ["gre_phase_e{}", "gre_real_5_e{}", "gre_e{}_ph"])
def test_a_sidecar_outranks_the_name(tmp_path, name):
    save_series(tmp_path, name, MAGNITUDE, "M,ND")
    assert_read(read_echo_images([tmp_path], None), phase=None)


@pytest.mark.parametrize("with_magnitude", [False, True])
def test_real_and_imaginary_parts(tmp_path, with_magnitude):
    for n, echo in enumerate(ECHOES):
        save(tmp_path / f"gre_e{n}_real.nii", echo.real)
        save(tmp_path / f"gre_e{n}_imaginary.nii", echo.imag)
        if with_magnitude:
            save(tmp_path / f"gre_e{n}.nii", 2 * abs(echo))
    assert_read(read_echo_images([tmp_path], TE), gain=1 + with_magnitude)


def test_complex_images(tmp_path):
    assert_read(read_echo_images([save(tmp_path / "a.nii", np.moveaxis(ECHOES, 0, -1))], TE))


@pytest.mark.parametrize("order", ["mri", "mpri", "rim", "mp", "pm", "ri", "mm"])
def test_parts_stacked_in_each_echo(tmp_path, order):
    echoes = ECHOES * np.exp(1j * (0.7 - PHASE[0]))
    parts = {"m": MAGNITUDE, "p": 1e3 * PHASE, "r": echoes.real, "i": echoes.imag}
    stacks = np.stack([parts[letter] for letter in order], -1)
    save_series(tmp_path, "R2_+_phase_e{}", stacks, "OTHER")
    images = read_echo_images([tmp_path], None)
    assert_read(images, phase=None if order == "mm" else PHASE)
    assert "volumes" in messages(images.findings, "note" if order == "mm" else "warning")[0]


@pytest.mark.parametrize("names", [("gre_e1", "gre_e2", "gre_e10"), ("gre", "gre_e2", "gre_e3")])
def test_given_times_follow_the_echo_numbers(tmp_path, names):
    paths = [save(tmp_path / f"{n}.nii", echo) for n, echo in zip(names, MAGNITUDE, strict=True)]
    assert_read(read_echo_images(sorted(paths, reverse=True), TE), phase=None)
    save(tmp_path / "brain.nii", MAGNITUDE[0])
    assert_read(read_echo_images([tmp_path], TE), phase=None)


def test_nan_outside_a_mask(tmp_path):
    masked = np.where(INSIDE, ECHOES, np.nan)
    masked[2, 12, 11, 0] = np.inf
    save_series(tmp_path, "gre_e{}", abs(masked))
    save_series(tmp_path, "gre_e{}_ph", np.angle(masked))
    images = read_echo_images([tmp_path], None)
    kept = np.isfinite(masked).all(0)
    np.testing.assert_allclose(images.magnitude, MAGNITUDE * kept, rtol=1e-5)
    np.testing.assert_allclose(images.phase, PHASE * kept, rtol=1e-5)
    assert messages(images.findings)[0].startswith("1 voxel")


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("a_ph", PHASE, "is a phase image"),
        ("a", PHASE, "looks like a phase image"),
        ("a", (PHASE + np.pi) * 2047.5 / np.pi, "looks like a phase image"),
        ("a_real", ECHOES.real, "imaginary"),
        ("a", MAGNITUDE * np.nan, "NaN"),
        ("a", MAGNITUDE * 0, "all zero"),
        ("a", MAGNITUDE[:1], "one echo"),
    ],
)
def test_refused_images(tmp_path, name, values, words):
    with pytest.raises(InputError, match=words) as refusal:
        read_echo_images([save(tmp_path / f"{name}.nii", np.moveaxis(values, 0, -1))], TE)
    assert f"{name}.nii" in str(refusal.value)


def test_an_echo_that_is_amiss_is_not_passed_over(tmp_path):
    paths = save_series(tmp_path, "gre_e{}", MAGNITUDE, SeriesNumber=4)
    (tmp_path / "gre_e2.json").unlink()
    with pytest.raises(InputError, match="EchoTime for gre_e2.nii;"):
        read_echo_images([tmp_path], None)
    assert_read(read_echo_images([tmp_path], TE), phase=None)
    save(paths[1], MAGNITUDE[1], np.eye(4))
    with pytest.raises(InputError, match="gre_e2.nii and gre_e1.nii differ in size or position"):
        read_echo_images(paths, TE)
    paths[0].write_bytes(paths[0].read_bytes()[:-2000])
    with pytest.raises(InputError, match="gre_e1.nii is truncated"):
        read_echo_images(paths, TE)


@pytest.mark.parametrize(("threshold", "step"), [(150, 1), (0, 60)])
def test_late_echoes_cut_off_by_a_threshold_but_not_by_rounding(tmp_path, threshold, step):
    shading = np.linspace(0, 1, MAGNITUDE.shape[1])[:, None, None]
    echoes = np.stack([MAGNITUDE[0], MAGNITUDE[1], MAGNITUDE[2] * shading**2])
    stored = np.round(echoes / step) * (echoes > threshold)
    assert (stored[2][INSIDE] == 0).mean() > 0.05
    save_series(tmp_path, "gre_e{}", stored)
    said = " ".join(messages(read_echo_images([tmp_path], None).findings))
    assert ("set to zero" in said) == bool(threshold)


def test_only_valid_facts_of_the_acquisition_are_kept(tmp_path):
    known = {"MagneticFieldStrength": 3, "FlipAngle": 15.0, "MRAcquisitionType": "2D"}
    others = {"RepetitionTime": 0, "SliceThickness": "thin", "PatientName": "N"}
    save_series(tmp_path, "gre_e{}", MAGNITUDE, **known, **others)
    assert read_echo_images([tmp_path], None).acquisition == known
