import numpy as np
import pytest

from admm_t2star import InputError, Simulation, design
from admm_t2star.pipeline.api import open_scan

PROTOCOL = ["--size", "16x32x24", "--voxel-size", "2,2,3", "--te", "5,10,16ms", "--rate", 0.3]
PROTOCOL += ["--dummies", 2]
FILES = ["mask.npy", "order.csv", "report.html", "sequence.seq"]


def test_design_writes_four_files_and_replaces_nothing_unasked(command, refusal, tmp_path):
    words = ["design", "-o", tmp_path, *PROTOCOL, "--tr", "0.05s"]
    status, output, errors = command(*words)
    assert status == 0 and "never been run on a scanner" in output
    assert "warning: a full centre of 10 x 10" in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == FILES
    # 230 and 768 TRs of 50 ms.
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all("12 s, beside 39 s" in text for text in (output, page))
    assert page.count("<img") == 4 and page.count("<polygon") == 5 and "http" not in page

    mask = np.load(tmp_path / "mask.npy")
    assert "--overwrite" in refusal(*words, "--seed", 1)
    assert np.array_equal(np.load(tmp_path / "mask.npy"), mask)
    assert command(*words, "--seed", 1, "--overwrite")[0] == 0
    same = design((16, 32, 24), (2, 2, 3), (0.016, 0.005, 0.01), rate=0.3, seed=1)
    assert np.array_equal(np.load(tmp_path / "mask.npy"), same.mask)


def test_the_mask_is_taken_by_the_reader(command, save_scan, tmp_path):
    command("design", "-o", tmp_path, *PROTOCOL)
    full = Simulation(shape=(16, 32, 24), echo_times=(0.005, 0.01, 0.016), coils=2, rate=1)
    scan = open_scan(save_scan(full), mask=tmp_path / "mask.npy")
    assert np.array_equal(scan.mask, np.load(tmp_path / "mask.npy"))


def test_a_failure_half_way_leaves_no_file(command, monkeypatch, tmp_path):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("admm_t2star.sequence.blocks.write_sequence", full_disk)
    assert command("design", "-o", tmp_path, *PROTOCOL)[0] == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [
        ("--te", "1,10,16ms", "an echo at 1ms cannot be met; the shortest that can is --te 3."),
        ("--te", "5ms", "two or more"),
        ("--te", "5,10", "lacks a unit"),
        ("--tr", "17ms", "the shortest that can is --tr "),
        ("--tr", "41", "with its unit"),
        ("--tr", "41s", "give seconds"),
        ("--size", "256x256", "readout, lines and partitions"),
        ("--size", "64x64x4", "from 8"),
        ("--size", "big", "cannot read --size"),
        ("--voxel-size", "0.0007", "millimetres"),
        ("--voxel-size", "nan", "millimetres"),
        ("--voxel-size", "700", "field of view"),
        ("--rate", "10", "a fraction"),
        ("--rate", "0.05", "give --rate 0.084 or more"),
        ("--calibration", "24", "give --rate 0.75 or more"),
        ("--flip-angle", "0", "degrees"),
        ("--max-slew", "nan", "T/m/s"),
        ("--dummies", "-1", "whole number"),
    ],
)
def test_what_cannot_be_played_is_refused(refusal, tmp_path, flag, value, words):
    assert words in refusal("design", "-o", tmp_path / "out", *PROTOCOL, flag, value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("option", [{"tr": 0.04}, {"readout": "epi"}, {"oversampling": 1.5}])
def test_python_refuses_unknown_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        design((32, 32, 32), 2, (0.005, 0.01), **option)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"rate": 0.3}, "design-small-centre"),
        ({"size": (17, 32, 24)}, "design-readout-length"),
        ({"interpreter": "ge"}, "design-longer-tr"),
        ({"bandwidth": 1200, "adc_raster": 2e-5}, "design-bandwidth-changed"),
    ],
)
def test_each_warning_of_a_design_has_its_code(options, code):
    usual = {"size": (16, 32, 24), "voxel_size": 3, "echo_times": (0.005, 0.01), "rate": 0.8}
    planned = design(**usual | options)
    assert [finding.code for finding in planned.findings] == [code]
    assert planned.warnings == [str(finding) for finding in planned.findings]
