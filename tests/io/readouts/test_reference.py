import numpy as np
import pytest

from tests.io import scans
from tests.io.ismrmrd_files import lines_of
from tests.io.scans import PLANE, assert_close, dense, ifft, plane, resized


def accelerated(kspace, **fields):
    """Every third line, and the lines from 3 to 7 flagged as a scanner flags them."""
    lines = []
    for line in lines_of(kspace, **fields):
        step = line.idx.kspace_encode_step_1
        if 3 <= step <= 7:
            line.set_flag(20 if step % 3 else 21)
        lines += [line] * (3 <= step <= 7 or step % 3 == 0)
    return lines


ACQUIRED = np.isin(np.arange(11), [0, 3, 4, 5, 6, 7, 9])[:, None]


@pytest.mark.parametrize("calibration", ["embedded", "interleaved", "other", None])
def test_embedded_lines_join_their_echoes(read, calibration):
    scan = read(accelerated(PLANE), calibration=calibration)
    assert_close(plane(scan), PLANE * ACQUIRED)
    assert (scan.reference, scan.skipped, scan.findings) == (None, {}, ())


def test_embedded_lines_keep_their_place_among_interleaved_echoes(read):
    lines = accelerated(PLANE)
    for line in lines:
        line.idx.contrast = 0
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE * ACQUIRED)


def test_lines_of_another_repetition_only_calibrate(read):
    later = lines_of(2 * PLANE * (np.arange(11) % 3 == 0)[:, None], repetition=1)
    scan = read(accelerated(PLANE) + later, options={"repetition": 1}, calibration="embedded")
    assert np.flatnonzero(scan.mask[0, 0]).tolist() == [0, 3, 6, 9]
    assert np.flatnonzero(scan.reference.mask[0, 0]).tolist() == [3, 4, 5, 6, 7]


def test_a_header_that_says_separate_is_believed(read):
    scan = read(accelerated(PLANE), calibration="separate")
    assert np.flatnonzero(scan.mask[0, 0]).tolist() == [0, 3, 6, 9]


@pytest.mark.parametrize("own_centre", [True, False])
def test_a_reference_that_counts_from_0(read, own_centre):
    """The header's central partition, 6, is among the reference's 0 to 8, but is not its centre."""
    truth = scans.kspace((4, 16, 13))
    sign = {"vendor": "SIEMENS"} if own_centre else {}
    stored = ifft(ifft(truth, (2, 3, 4)), (2, 3, 4)) if own_centre else truth
    reference = lines_of(3 * resized(stored[:1], (7, 9)), flags=[20])
    for line in reference:
        line.idx.user[5:7] = (3, 4) if own_centre else (0, 0)
    scan = read(reference + lines_of(stored * (np.arange(13) % 2 == 0)), (4, 16, 13), **sign)
    expected = ifft(resized(resized(3 * truth[:1], (7, 9)), (16, 13)), (2,))
    assert_close(dense(scan.reference), expected)


@pytest.mark.parametrize("calibration", ["separate", "embedded", None])
def test_a_reference_scan_stays_apart(read, calibration):
    reference = 5 * PLANE[:1]
    reference[:, :, :, :3] = reference[:, :, :, 8:] = 0
    scan = read(lines_of(reference, flags=[20]) + lines_of(PLANE), calibration=calibration)
    assert_close(plane(scan), PLANE)
    assert_close(plane(scan.reference), reference)
    assert scan.skipped == {"reference scan": 5}
