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
    assert lines == ([16, 8] if "-a" in arguments else [32])
