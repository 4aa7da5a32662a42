"""Simulated faults, each beside the same scan without it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from admm_t2star import Simulation, evaluate, reconstruct
from admm_t2star.pipeline.api import open_scan
from admm_t2star.pipeline.recon.mend.run import mended_scan, sorted_scan

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
LINES = Simulation(shape=(48, 64), coils=6, lines=2, noise=0.01, seed=3)
FULL = replace(LINES, lines=1)
FAULTS = {
    "spikes-mended": {"spikes": 4},
    "clipping-mended": {"clipping": 0.4},
    "empty-readouts-mended": {"lost_readouts": 1},
    "field-changes-mended": {"breathing": 2.0},
}


def codes(result):
    return {finding.code for finding in result.findings if finding.code.endswith("mended")}


def samples(scan):
    dense = np.zeros((scan.mask.size, scan.coils, scan.slices), np.complex64)
    for block in scan.blocks():
        dense[block.positions, :, block.first_slice : block.first_slice + block.data.shape[2]] += (
            block.data
        )
    return dense


@pytest.fixture(scope="module")
def sound():
    return reconstruct(FULL.kspace(), FULL.echo_times, axes="echo,coil,kx,ky")


@pytest.mark.parametrize("code", FAULTS)
def test_a_full_scan_is_mended_and_keeps_its_method(sound, code):
    kspace, brain = replace(FULL, **FAULTS[code]).kspace(), FULL.truth().brain
    mended, left = (
        reconstruct(kspace, FULL.echo_times, axes="echo,coil,kx,ky", mend=mend)
        for mend in (True, False)
    )
    after, before = (abs(maps.r2star - sound.r2star)[brain].mean() for maps in (mended, left))
    assert (codes(sound), codes(mended), codes(left)) == (set(), {code}, set())
    assert after < before / 3 and mended.provenance["EstimationAlgorithm"] == "reference"


@pytest.mark.parametrize("hz", [-25.0, 25.0])
def test_a_drift_is_found_with_its_sign(hz):
    scan = open_scan(replace(LINES, drift=hz).kspace(), LINES.echo_times)
    with sorted_scan(scan, 1.0, mend=True) as ready:
        found = ready.provenance["FieldCourse"]["Hz"]
    assert found[-1] - found[0] == pytest.approx(hz, rel=0.25)


def test_a_sound_scan_is_left_as_it_is():
    scan = open_scan(LINES.kspace(), LINES.echo_times)
    assert mended_scan(scan) is scan


def test_a_line_of_zeros_no_longer_spoils_the_calibration():
    whole = LINES.kspace()
    kspace = whole * (np.arange(64) != 33)
    mended = mended_scan(open_scan(kspace, LINES.echo_times))
    line = samples(mended).reshape(6, 48, 64, 6)[:, :, 33].transpose(0, 2, 1)
    assert np.linalg.norm(line - whole[..., 33]) < 2 * LINES.noise * line.size**0.5


def test_a_raw_volume_gives_the_course_of_its_field(command, tmp_path):
    words = "--size 6x40x40 --coils 4 --rate 0.6 --calibration 16 --te 8,18,28ms"
    words += " --breathing 2 --spikes 2"
    assert command("simulate", "-o", tmp_path / "scan.h5", *words.split())[0] == 0
    assert command("recon", tmp_path / "scan.h5", "-o", tmp_path / "out")[0] == 0
    sidecar = json.loads((tmp_path / "out" / "scan_R2starmap.json").read_text())
    found = {each["Code"] for each in sidecar["Findings"]}
    assert found >= {"spikes-mended", "field-changes-mended"}
    truth = np.load(tmp_path / "scan_truth.npz")["field_course_hz"]
    course, truth = sidecar["FieldCourse"]["Hz"], np.atleast_2d(truth).mean(0)
    assert np.corrcoef(course, truth[:: -(-len(truth) // len(course))])[0, 1] > 0.9


@pytest.mark.slow
def test_slices_are_mended_alike_on_any_number_of_cores():
    spoiled = replace(LINES, shape=(32, 48), coils=4, breathing=2.0, lost_readouts=1)
    kspace = np.stack([spoiled.kspace()] * 2, 2)
    scan = open_scan(kspace, LINES.echo_times, axes="echo,coil,slice,kx,ky")
    one, two = (mended_scan(scan, jobs) for jobs in (1, 2))
    assert len(codes(one)) == 2 and np.array_equal(samples(one), samples(two))


def test_the_reference_of_an_evaluation_is_mended(sound):
    kspace = replace(FULL, spikes=4).kspace()
    result = evaluate(
        kspace, FULL.echo_times, rate=0.6, method="joint", max_iterations=1, axes="echo,coil,kx,ky"
    )
    assert codes(result) == {"spikes-mended"}
    assert abs(result.reference[0] - sound.r2star)[result.region[0]].mean() < 0.3


def test_the_flag_turns_mending_off(command, save_scan, tmp_path):
    path = save_scan(replace(FULL, spikes=4))
    assert "spike" in command("recon", path, "-o", tmp_path / "on")[2]
    assert "spike(s)" not in command("recon", path, "-o", tmp_path / "off", "--no-mend")[2]
