"""The order of the shots, and what else a header tells of the acquisition."""

import numpy as np
import pytest

from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import twix_files as twix
from tests.io.ismrmrd_files import acquisition, write_lines
from tests.io.scans import TE, dense, kspace

KSPACE = kspace((8, 6, 4))
PLACES = np.random.default_rng(0).permuted(np.tile(np.arange(24), (3, 1)), axis=1)
TRAINS = [(shot, echo) for shot in range(24) for echo in range(3)]
BY_ECHO = sorted(TRAINS, key=lambda pair: pair[1])


def written(path, pairs, stamp, times=TE, **header):
    lines = []
    for shot, echo in pairs:
        y, z = divmod(PLACES[echo, shot], 4)
        where = {"echo": echo, "line": y, "partition": z}
        where["acquisition_time_stamp"] = stamp(shot, echo)
        lines.append(acquisition(KSPACE[echo, :, :, y, z], **where))
    return write_lines(path / "scan.h5", lines, times, (8, 6, 4), **header)


def numbers(pairs, number):
    shots = np.full((3, 24), -1)
    for shot, echo in pairs:
        shots[echo, PLACES[echo, shot]] = number(shot, echo)
    return shots.reshape(3, 6, 4)


UNEVEN = [(s, e) for s, e in TRAINS if (s, e) not in [(5, 1), (5, 2), (6, 0), (23, 0)]]
ORDERS = {
    "no stamps": (TRAINS, lambda s, e: 0, lambda s, e: s, None),
    "sorted by echo": (BY_ECHO, lambda s, e: 4 * s + 2 * e, lambda s, e: s, 0.01),
    "uneven echoes": (UNEVEN, lambda s, e: 16 * s + 2 * e, lambda s, e: s, 0.04),
    "an excitation each": (TRAINS, lambda s, e: 10 * (3 * s + e), lambda s, e: 3 * s + e, 0.025),
    "a pass each": (BY_ECHO, lambda s, e: 10 * (24 * e + s), lambda s, e: 24 * e + s, 0.025),
}


@pytest.mark.parametrize("name", ORDERS)
def test_each_sample_has_the_number_of_its_excitation(tmp_path, name):
    pairs, stamp, number, seconds = ORDERS[name]
    scan = read_scan(written(tmp_path, pairs, stamp))
    assert scan.is_3d and scan.shots.dtype == np.int32
    np.testing.assert_array_equal(scan.shots, numbers(pairs, number))
    assert scan.shot_seconds == (seconds and pytest.approx(seconds, rel=0.02))


@pytest.mark.parametrize("pairs", [BY_ECHO, TRAINS * 2])
def test_no_order_is_made_up(tmp_path, pairs):
    assert read_scan(written(tmp_path, pairs, lambda s, e: 0)).shots is None


def test_shots_follow_their_samples_through_the_options(tmp_path):
    path = written(tmp_path, TRAINS, lambda s, e: 16 * s, TE[::-1], vendor="Siemens")
    truth = numbers(TRAINS, lambda s, e: s)
    np.save(tmp_path / "mask.npy", truth % 2 == 0)
    scan = read_scan(path, ReadOptions(mask=tmp_path / "mask.npy", first_echoes=2))
    mirrored = np.roll(truth[:0:-1, ::-1, ::-1], 1, (1, 2))
    np.testing.assert_array_equal(scan.shots, np.where(mirrored % 2, -1, mirrored // 2))
    np.testing.assert_array_equal(scan.shots >= 0, dense(scan).any((1, 2)))
    assert scan.shot_seconds == pytest.approx(0.08, rel=0.05)


def test_interleaved_slices_are_counted_within_one(tmp_path):
    data, order = kspace((16, 6)), [3, 2, 4, 1, 5, 0]
    lines = [
        twix.line(data[echo, :, :, y], centre=(3, 0), Lin=y, Eco=echo, Sli=index)
        for y in order
        for index in range(2)
        for echo in range(3)
    ]
    protocol = twix.protocol(8, 6, 1, (200, 150, 4), TE)
    protocol |= {"alTR[0]": 600_000, "adFlipAngleDegree[0]": 30.0}
    protocol |= {"sTXSPEC.asNucleusInfo[0].lFrequency": 123_200_000}
    path = twix.write_twix(tmp_path / "scan.dat", twix.measurement(lines, protocol))
    scan = read_scan(path)
    assert (scan.is_3d, scan.readout_axis, scan.shot_seconds) == (False, 0, 0.6)
    assert (scan.shots == np.roll(np.argsort(order)[::-1], 1)).all()
    stated = {"RepetitionTimeExcitation": 0.6, "FlipAngle": 30, "SliceThickness": 4}
    assert scan.acquisition == stated | {"ImagingFrequency": 123.2, "MagneticFieldStrength": 2.894}
    replaced = read_scan(path, ReadOptions(field_strength=7.0))
    assert replaced.acquisition == stated | {"MagneticFieldStrength": 7}
