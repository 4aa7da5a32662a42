import tracemalloc

import h5py
import numpy as np
import pytest

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.read import read_scan
from tests.io.array_files import FORMATS, SLICE, VOLUME, save
from tests.io.scans import TE, assert_close, dense, ifft


@pytest.mark.parametrize("block_bytes", [2**25, 700])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_samples(tmp_path, monkeypatch, kind, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    path = tmp_path / "scan é, 1"
    for kspace, expected, axes in [
        (SLICE, SLICE[:, :, None], (1, 2, 0)),
        (VOLUME, ifft(VOLUME, (2,)), (0, 1, 2)),
    ]:
        scan = read_scan(path, save(path, kind, kspace))
        for _ in range(2):
            assert_close(dense(scan), expected)
        np.testing.assert_array_equal(scan.mask, expected.any((1, 2)))
        np.testing.assert_allclose(scan.echo_times, TE)
        assert (scan.geometry.axes, scan.geometry.affine, scan.findings) == (axes, None, ())


@pytest.mark.parametrize("kind", FORMATS)
def test_truncated_files(tmp_path, kind):
    options = save(tmp_path / "scan", kind, SLICE)
    path = tmp_path / "scan.cfl" if (tmp_path / "scan.cfl").exists() else tmp_path / "scan"
    content = path.read_bytes()
    for kept in (0, 20, len(content) // 2, len(content) - 100):
        path.write_bytes(content[:kept])
        with pytest.raises(InputError, match=r"^[^\n]*truncated or damaged[^\n]*$"):
            read_scan(path, options)


def test_damage_inside_an_npz_is_noticed(tmp_path):
    save(path := tmp_path / "scan", "npz", SLICE)
    content = bytearray(path.read_bytes())
    content[2000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        read_scan(path)


def test_a_file_cut_after_opening_fails_in_words(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 700)
    scan = read_scan(path := tmp_path / "scan", save(path, "npy", VOLUME))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="truncated"):
        list(scan.blocks())


def test_absurd_headers(tmp_path):
    shape = (6, 32, 4000, 4000, 4000)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("kspace", shape, "c8", chunks=(1, 1, 1, 8, 8))
    (tmp_path / "a.hdr").write_text("# Dimensions\n99999999999 99999999999\n")
    (tmp_path / "a.cfl").write_bytes(bytes(8))
    for name in ("a.npy", "a.h5", "a.cfl"):
        with pytest.raises(InputError, match="damaged"):
            read_scan(tmp_path / name)
    with pytest.raises(InputError, match="5000 coils, outside the limits"):
        scan_from_array(np.ones((3, 5000, 2, 2), complex), TE)


@pytest.mark.parametrize("kind", ["npz", "zipped", "npy", "cfl", "h5"])
@pytest.mark.slow
def test_memory_is_bounded_by_the_block(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**17)
    kspace = np.ones((3, 4, 64, 40, 40), np.complex64)
    options = save(tmp_path / "scan", kind, kspace)
    tracemalloc.start()
    count = sum(block.data.size for block in read_scan(tmp_path / "scan", options).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == kspace.size
    assert peak < kspace.nbytes / 2
