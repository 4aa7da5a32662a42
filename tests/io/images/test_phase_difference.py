import numpy as np
import pytest
from scipy import ndimage

from admm_t2star.io.images.read import read_echo_images
from tests.io.image_files import assert_same_steps
from tests.study_files import BODY, TE, echoes, save, save_scan

TIMES = TE[:2]
PAIR = echoes(times=TIMES, noise=1)
STORED = np.angle(PAIR[1] * PAIR[0].conj()) * 4096 / np.pi
BOTH = {"EchoTime1": TIMES[0], "EchoTime2": TIMES[1]}


def warnings(images):
    return [each.code for each in images.findings if each.level == "warning"]


@pytest.mark.parametrize(
    ("marks", "codes"),
    [
        (BOTH, []),
        ({"SequenceName": "*fm2d2r"}, []),
        ({"Manufacturer": "Siemens"}, ["phase-difference-assumed"]),
    ],
)
def test_as_dcm2niix_writes_it(tmp_path, marks, codes):
    save_scan(tmp_path, "gre_e{}", abs(PAIR), TIMES)
    save(tmp_path / "gre_e2_ph", STORED, EchoTime=TIMES[1], **marks)
    images = read_echo_images([tmp_path], None)
    assert_same_steps(images.phase, np.angle(PAIR), BODY)
    assert warnings(images) == codes and len(images.sources) == 3


def test_as_bids_names_it_with_no_other_sidecar(tmp_path):
    for n, echo in enumerate(PAIR, 1):
        save(tmp_path / f"sub-01_magnitude{n}", abs(echo))
    save(tmp_path / "sub-01_phasediff", STORED, **BOTH)
    images = read_echo_images([tmp_path], None)
    assert_same_steps(images.phase, np.angle(PAIR), BODY)
    assert np.array_equal(images.echo_times, TIMES) and not warnings(images)


@pytest.mark.parametrize(("echo", "maker"), [(1, "Siemens"), (2, "GE")])
def test_the_phase_of_one_echo_is_no_difference(tmp_path, echo, maker):
    save_scan(tmp_path, "gre_e{}", abs(PAIR), TIMES)
    sidecar = {"EchoTime": TIMES[echo - 1], "Manufacturer": maker}
    save(tmp_path / f"gre_e{echo}_ph", np.angle(PAIR[echo - 1]), **sidecar)
    images = read_echo_images([tmp_path], None)
    assert images.phase is None and "phase-unusable" in warnings(images)


def test_filtered_phase_is_left_out(tmp_path):
    save_scan(tmp_path, "swi_e{}", abs(train := echoes()))
    blurred = ndimage.gaussian_filter(train, 1.2, axes=(1, 2))
    save_scan(tmp_path, "swi_e{}_ph", np.angle(train * blurred.conj()))
    images = read_echo_images([tmp_path], None)
    assert images.phase is None and warnings(images) == ["phase-filtered"]
