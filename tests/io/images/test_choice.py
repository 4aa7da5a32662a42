"""Folders as dcm2niix leaves them for each vendor."""

import numpy as np
import pytest

from admm_t2star.data.findings import messages
from admm_t2star.errors import InputError
from admm_t2star.io.images.read import read_echo_images
from tests.io.image_files import MAGNITUDE, PHASE, TE, assert_read, save, save_series


def siemens(folder, number, gain=1, sign=1, **shared):
    """The plain and the normalised magnitudes, the phase and the scanner's map: a series each."""
    for step, (name, values, kind) in enumerate(
        [
            ("e{}", gain * MAGNITUDE, "M,ND"),
            ("e{}", 3 * gain * MAGNITUDE, "M,ND,NORM"),
            ("e{}_ph", sign * PHASE * 4096 / np.pi, "P,ND,PHASE"),
            ("R2Star_Images", MAGNITUDE[:1], "R2,STAR MAP,ND,NORM"),
        ]
    ):
        own = number + step
        save_series(folder, f"{own}_gre_{name}", values, kind, SeriesNumber=own, **shared)


def test_a_siemens_session(tmp_path):
    siemens(tmp_path, 4)
    save(tmp_path / "1_scout_i00001.nii", MAGNITUDE[0], np.eye(4), EchoTime=0.005, SeriesNumber=1)
    save(tmp_path / "2_t1.nii", MAGNITUDE[0], EchoTime=0.002, SeriesNumber=2)
    save(tmp_path / "3_bold.nii", np.moveaxis(MAGNITUDE, 0, -1), EchoTime=0.03, SeriesNumber=3)
    save_series(tmp_path, "9_pd_t2_e{}", MAGNITUDE[:2], SeriesNumber=9, ScanningSequence="SE")
    for paths in ([tmp_path], sorted(tmp_path.iterdir())):
        images = read_echo_images(paths, None)
        assert_read(images)
        said = " ".join(messages(images.findings))
        assert "taken, series 4 (4_gre_e1.nii to" in said and "not series 5" in said
        assert all(name in said for name in ("scout", "2_t1", "bold", "R2Star", "pd_t2"))
    assert_read(read_echo_images([tmp_path], None, "5"), gain=3)


@pytest.mark.parametrize("starts", [({}, {}), [{"AcquisitionTime": f"09:1{m}:07.5"} for m in "05"]])
def test_different_scans_are_listed_and_can_be_chosen(tmp_path, starts):
    siemens(tmp_path, 4, **starts[0])
    siemens(tmp_path, 8, gain=2, sign=-1, **starts[1])
    with pytest.raises(InputError, match="2 different scans.*4_gre_e1.*8_gre_e1.*--series"):
        read_echo_images([tmp_path], None)
    assert_read(read_echo_images([tmp_path], None, "4"))
    assert_read(read_echo_images([tmp_path], None, "8_gre"), gain=2, phase=-PHASE)
    with pytest.raises(InputError, match="--series 77 matches no.*4_gre_e1"):
        read_echo_images([tmp_path], None, "77")
    for path in tmp_path.glob("6_*"):
        path.unlink()
    assert_read(read_echo_images([tmp_path], None, "4"), phase=None)


def test_runs_without_series_numbers(tmp_path):
    for run, sign in ((1, 1), (2, -1)):
        save_series(tmp_path, f"sub-1_run-{run}_echo-{{}}_part-mag_MEGRE", run * MAGNITUDE)
        save_series(tmp_path, f"sub-1_run-{run}_echo-{{}}_part-phase_MEGRE", sign * PHASE)
    with pytest.raises(InputError, match="run-1.*run-2"):
        read_echo_images(sorted(tmp_path.glob("*.nii")), None)
    assert_read(read_echo_images([tmp_path], None, "run-2"), gain=2, phase=-PHASE)


def test_a_folder_that_was_converted_twice(tmp_path):
    for letter in ("", "a"):
        save_series(tmp_path, "gre_e{}" + letter, MAGNITUDE, "M", SeriesNumber=4)
        save_series(tmp_path, "gre_e{}_ph" + letter, PHASE, "P", SeriesNumber=5)
    assert_read(read_echo_images([tmp_path], None))


@pytest.mark.parametrize("time", [{}, {"EchoTime": 0}])
def test_philips_numbers_its_maps_among_the_echoes(tmp_path, time):
    shared = {"numbers": (1, 3, 4), "SeriesNumber": 1401}
    save_series(tmp_path, "mFFE_e{}", MAGNITUDE, "T1,MIXED", **shared)
    save_series(tmp_path, "mFFE_e{}_ph", PHASE, "T1,MIXED,PHASE", **shared)
    maps = np.moveaxis(MAGNITUDE[:2], 0, -1)
    save(tmp_path / "mFFE_e2.nii", maps, EchoNumber=2, SeriesNumber=1401, **time)
    save(tmp_path / "mFFE_e2_real.nii", PHASE[0], EchoNumber=2, SeriesNumber=1401, **time)
    for given in (None, TE):
        images = read_echo_images([tmp_path], given)
        assert_read(images)
        assert messages(images.findings)[0].endswith(": mFFE_e2.nii, mFFE_e2_real.nii")


def test_a_series_for_each_echo(tmp_path):
    for number, (echo, time) in enumerate(zip(MAGNITUDE, TE, strict=True)):
        save(tmp_path / f"gre_{9 - number}.nii", echo, EchoTime=time, SeriesNumber=number)
    save(tmp_path / "t1.nii", MAGNITUDE[0], EchoTime=0.002, InversionTime=0.9, SeriesNumber=7)
    images = read_echo_images([tmp_path], None)
    assert_read(images, phase=None)
    assert "different series" in messages(images.findings)[-1]


def test_phase_of_only_some_echoes_is_left_out(tmp_path):
    save_series(tmp_path, "gre_e{}", MAGNITUDE)
    save_series(tmp_path, "gre_e{}_ph", PHASE[:2])
    images = read_echo_images([tmp_path], None)
    assert_read(images, phase=None)
    assert "no field map: gre_e1_ph.nii, gre_e2_ph.nii" in messages(images.findings)[-1]
