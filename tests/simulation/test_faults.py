"""Each simulated fault, seen by comparing a scan with its clean twin, in memory and in files."""

from dataclasses import replace

import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.read import read_scan
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.simulate import write_simulation
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.scan import Simulation
from tests.io.scans import TE, assert_close, dense, fft, ifft

COMMON = {"echo_times": TE, "coils": 2, "calibration": 8, "noise": 0}
VOLUME = Simulation(shape=(4, 24, 20), rate=0.5, **COMMON)
LINES = Simulation(shape=(24, 32), lines=3, **COMMON)


def test_whole_lines_have_a_full_centre():
    kept = [1, 4, 7, 10, *range(12, 20), 22, 25, 28, 31]
    assert ((LINES.kspace() != 0) == np.isin(np.arange(32), kept)).all()


def test_the_phase_of_each_shot_follows_the_field():
    faulty = replace(VOLUME, breathing=2, drift=5)
    clean, found = (ifft(scan.kspace(), (2,)) for scan in (VOLUME, faulty))
    course = faulty.field_course()
    for echo, mask in enumerate(VOLUME.sampling.mask):  # in raster order
        expected = clean[echo][..., mask] * np.exp(2j * np.pi * TE[echo] * course)
        assert_close(found[echo][..., mask], expected)
    swings = np.ptp(replace(VOLUME, breathing=2).field_course(), axis=1)
    assert 0.7 * 4 < swings[2] < 1.3 * 4
    np.testing.assert_allclose(swings / swings[2], [0.5, 0.75, 1, 1.25], rtol=1e-5)
    drift = replace(LINES, drift=5).field_course()
    assert drift[-1] - drift[0] == pytest.approx(5)


def test_the_subject_moves_once():
    still = replace(LINES, coils=1, lines=1)
    clean, found = still.kspace(), replace(still, shift=3).kspace()
    late = (found != clean).any((0, 1, 2))
    assert 12 <= late.argmax() <= 19 and late[late.argmax() :].all()
    echoes = still.truth().echoes(np.array(TE))[:, None]
    expected = fft(np.roll(echoes, 3, -1) * coil_maps((24, 32), 1, 0))
    assert_close(found[..., late], expected[..., late])


@pytest.mark.parametrize("scan", [VOLUME, LINES])
def test_spikes_clipping_and_lost_readouts(scan):
    clean = scan.kspace()
    spiked = replace(scan, spikes=5).kspace() != clean
    assert spiked.all(1).sum() == spiked.any(1).sum() == 5
    parts = np.stack([clean.real, clean.imag])
    real, imaginary = parts.clip(*np.abs(parts).max() * np.array([-0.4, 0.4]))
    assert_close(replace(scan, clipping=0.4).kspace(), real + 1j * imaginary)
    lost = replace(scan, lost_readouts=3).kspace()
    assert (clean.any((1, 2)) & ~lost.any((1, 2))).sum() == (lost != clean).any((1, 2)).sum() == 3


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize("scan", [VOLUME, LINES])
def test_files_hold_the_faults_and_their_order(tmp_path, scan, suffix):
    scan = replace(scan, spikes=4, clipping=0.5, lost_readouts=1, breathing=2, shift=1, noise=0.01)
    truth = np.load(write_simulation(scan, tmp_path / f"a{suffix}", False, Progress()))
    read = read_scan(tmp_path / f"a{suffix}")
    expected = scan.kspace()[:, :, None] if scan.lines else ifft(scan.kspace(), (2,))
    assert_close(dense(read), expected)
    assert read.readout_axis == (0 if scan.lines else None) and len(read.clipped())
    np.testing.assert_array_equal(truth["field_course_hz"], scan.field_course())
    if suffix == ".h5":
        np.testing.assert_array_equal(read.shots, truth["shots"])
        assert read.shot_seconds == truth["shot_seconds"]


@pytest.mark.parametrize(
    "wrong", [{"lines": 0}, {"spikes": -1}, {"clipping": 0}, {"lost_readouts": 99}]
)
def test_impossible_faults_are_refused(wrong):
    with pytest.raises(InputError):
        replace(LINES, **wrong).kspace()
