from contextlib import nullcontext

import h5py
import numpy as np
import pytest

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io.ismrmrd_files import acquisition, lines_of, write_lines
from tests.io.scans import (
    PLANE,
    TE,
    assert_close,
    dense,
    fft,
    plane,
    resized,
    run,
    warned,
)


def test_other_lines_are_left_out_and_counted(read):
    others = [acquisition(np.ones((1, 5)), flags=[n], line=5) for n in (23, 24, *range(26, 32))]
    scan = read(others + lines_of(PLANE))
    assert_close(plane(scan), PLANE)
    assert sum(scan.skipped.values()) == 8 and scan.skipped["navigator"] == 1


def test_faults_that_surface_in_a_pass(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2000)
    lines = lines_of(PLANE)
    lines[-1].data[0, 0] = np.nan
    scan = read(lines)
    with pytest.raises(InputError, match="NaN"):
        dense(scan)
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        dense(scan)


def test_several_measurements_and_compressed_records(tmp_path):
    for scale, group in enumerate("ab", 1):
        path = write_lines(tmp_path / "a.h5", lines_of(scale * PLANE), TE, (16, 11, 1), group=group)
    with h5py.File(path, "a") as file:
        records = file["a/data"][()]
        del file["a/data"]
        file["a"].create_dataset("data", data=records, compression="gzip")
    assert_close(plane(scan := read_scan(path)), 2 * PLANE)
    assert warned(scan, "--measurement")
    assert_close(plane(read_scan(path, ReadOptions(measurement=0))), PLANE)


@pytest.mark.parametrize("arguments", ["", "-C -k", "-a 2 -w 8"])
def test_files_of_the_reference_generator(tmp_path, arguments):
    command = f"ismrmrd_generate_cartesian_shepp_logan -m 32 -c 3 -n 0 -o a.h5 {arguments}"
    run(*command.split(), cwd=tmp_path)
    scan = read_scan(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        truth = file["dataset/coil_images"][0].view(np.complex64).swapaxes(1, 2)
    expected = fft(resized(truth, (32, 32)))
    for part in filter(None, (scan, scan.reference)):
        assert_close(dense(part)[0, :, 0], expected * part.mask, 1e-4)
    lines = [part.mask[0, 0].sum() for part in filter(None, (scan, scan.reference))]
    assert lines == ([20] if "-a" in arguments else [32])


@pytest.mark.parametrize("vendor", ["SIEMENS", None])
@pytest.mark.parametrize("flagged", [slice(None), slice(12, 21)])
def test_flag_29_marks_image_lines_at_another_gain(read, vendor, flagged):
    lines = lines_of(PLANE)
    expected = plane(read(lines, vendor=vendor))
    for line in lines[flagged]:
        line.set_flag(29)
    scan = read(lines, vendor=vendor)
    assert_close(plane(scan), expected)
    assert warned(scan, "receiver gain") == (flagged != slice(None))


def test_a_surface_coil_scan_of_the_same_size_is_left_out(read):
    scan = read(lines_of(7 * PLANE[:1], flags=[29]) + lines_of(PLANE))
    assert_close(plane(scan), PLANE)
    assert scan.skipped == {"surface coil correction": 11}


@pytest.mark.parametrize(
    ("parent", "addition", "name"),
    [
        ("encoding", ("trajectoryDescription", "identifier", "ConventionalEPI"), "EPI"),
        ("sequenceParameters", ("sequence_type", "EPI"), "EPI"),
        ("encoding", ("parallelImaging", "multiband", "multiband_factor", "3"), "multiband"),
        ("sequenceParameters", ("sequence_type", "Flash, hepic"), None),
        ("encoding", ("parallelImaging", "multiband", "multiband_factor", "1"), None),
    ],
)
def test_epi_and_multiband_are_refused_by_name(tmp_path, parent, addition, name):
    *tags, text = addition
    for tag in reversed(tags):
        text = f"<{tag}>{text}</{tag}>"
    path = write_lines(tmp_path / "a.h5", lines_of(PLANE), TE, (16, 11, 1))
    with h5py.File(path, "a") as file:
        xml = file["dataset/xml"][0].decode()
        file["dataset/xml"][0] = xml.replace(f"</{parent}>", f"{text}</{parent}>")
    with pytest.raises(InputError, match=name) if name else nullcontext():
        assert_close(plane(read_scan(path)), PLANE)


def test_epi_is_known_by_its_readouts_too(read):
    lines = lines_of(PLANE)
    for line in lines:
        if line.idx.kspace_encode_step_1 % 2:
            line.set_flag(22)
    with pytest.raises(InputError, match="EPI"):
        read(lines)


@pytest.mark.parametrize("unused", [(0, 0), (0.02, 0.03)])
def test_siemens_headers_list_echo_times_that_were_not_played(tmp_path, unused):
    path = tmp_path / "a.h5"
    write_lines(path, lines_of(PLANE), (*TE, *unused), (16, 11, 1), vendor="SIEMENS")
    contrasts = "<contrast><maximum>2</maximum></contrast>" * any(unused)
    with h5py.File(path, "a") as file:
        xml = file["dataset/xml"][0].decode()
        file["dataset/xml"][0] = xml.replace("</encodingLimits>", f"{contrasts}</encodingLimits>")
    np.testing.assert_allclose(read_scan(path).echo_times, TE)
