import numpy as np
import pytest

from admm_t2star.errors import InputError
from tests.io import scans
from tests.io.ismrmrd_files import lines_of
from tests.io.scans import PLANE, TE, assert_close, plane, warned


@pytest.mark.parametrize("counter", ["repetition", "set"])
def test_repetitions_and_sets_are_never_merged(read, counter):
    lines = lines_of(PLANE) + lines_of(2 * PLANE, **{counter: 1})
    scan = read(lines)
    assert_close(plane(scan), PLANE)
    assert warned(scan, f"--{counter}") and scan.skipped == {f"other {counter}s": 33}
    assert_close(plane(read(lines, options={counter: 1})), 2 * PLANE)
    with pytest.raises(InputError, match=f"--{counter} 0 to 1"):
        read(lines, options={counter: 2})


def test_interleaved_overrides_the_counters(read):
    lines = lines_of(PLANE)
    for line in lines:
        line.idx.contrast = 0
    assert warned(read(lines), "--interleaved")
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE)
    with pytest.raises(InputError, match="33 readouts do not divide into 2"):
        read(lines, options={"interleaved": True, "echo_times": TE[:2]})


@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize("outermost", [True, False])
@pytest.mark.parametrize("counter", ["set", "repetition"])
def test_echoes_in_another_counter(read, counter, outermost, interleaved):
    lines = lines_of(PLANE)
    for line in lines:
        setattr(line.idx, counter, line.idx.contrast)
        line.idx.contrast = 0
    lines.sort(key=lambda line: outermost * getattr(line.idx, counter))
    assert_close(plane(read(lines, options={"interleaved": interleaved})), PLANE)


def test_an_average_counter_that_runs_along_the_echo_train(read):
    lines = lines_of(PLANE)
    for line in lines:
        line.idx.average, line.idx.contrast = line.idx.contrast, 0
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE)


def test_as_many_sets_as_interleaved_echoes_stay_sets(read):
    lines = sum((lines_of((n + 1) * PLANE, set=n) for n in range(3)), [])
    for line in lines:
        line.idx.contrast = 0
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE)


def test_kz_planes_counted_as_slices(read):
    def counted_as_slices(volume):
        return sum((lines_of(volume[..., [z]], slice=z) for z in range(6)), [])

    with pytest.raises(InputError, match="3D scan but counts its partitions as slices"):
        read(counted_as_slices(scans.kspace((8, 5, 6))), (8, 5, 6))
    slices = np.repeat(scans.kspace((8, 5))[..., None], 6, -1)
    scan = read(counted_as_slices(slices), (8, 5, 6))
    assert_close(plane(scan), slices)
    assert warned(scan, "look like 2D slices")


def test_slices_through_a_whole_sphere_are_no_kz_planes(read):
    slices = scans.kspace((8, 5))[..., None] * (1 - np.linspace(-0.95, 0.95, 12) ** 2)
    lines = sum((lines_of(slices[..., [z]], slice=z) for z in range(12)), [])
    assert_close(plane(read(lines, (8, 5, 12))), slices)


def test_the_warning_of_a_wrong_centre_names_the_option_that_corrects_it(read, command, tmp_path):
    full = scans.kspace((24, 24))[..., None]
    lines, matrix = lines_of(full[:, :, 5:, 6:], center_sample=12), (24, 24, 1)
    scan = read(lines, matrix)
    assert warned(scan, "--kspace-centre line=6") and warned(scan, "--kspace-centre sample=7")
    scan = read(lines, matrix, options={"kspace_centre": {"line": 6, "sample": 7}})
    full[:, :, :5] = full[:, :, :, :6] = 0
    assert_close(plane(scan), full)
    status, output, _ = command("info", tmp_path / "a.h5", "--kspace-centre", "line=6, sample=7")
    assert status == 0 and "peaks" not in output
    for text, words in [("6", "such as line="), ("line=18", "line=0 to line=17")]:
        assert words in command("info", tmp_path / "a.h5", "--kspace-centre", text)[2]
