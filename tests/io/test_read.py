import subprocess
import sys

import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.read import read_array, read_scan, require_mappable
from tests.io.array_files import SLICE, save, save_v73
from tests.io.ismrmrd_files import write_slice
from tests.io.scans import TE, assert_close, dense, write_cfl


def test_ismrmrd_gives_the_same_samples(tmp_path):
    scan = read_scan(write_slice(tmp_path / "scan.h5", SLICE, TE))
    assert_close(dense(scan), SLICE[:, :, None])
    assert (scan.skipped, scan.findings) == ({"noise": 64}, ())
    assert scan.noise.std() == pytest.approx(0.01, rel=0.03)


def test_paths_that_are_no_scan(tmp_path):
    (tmp_path / "notes").write_text("some notes")
    for name, words in [
        ("absent", "does not exist"),
        (".", "folder"),
        ("notes", "no known format"),
    ]:
        with pytest.raises(InputError, match=words):
            read_scan(tmp_path / name)


def test_read_array(tmp_path):
    array = np.arange(6.0).reshape(2, 3)
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", roi=array, other=array.T)
    save_v73(tmp_path / "a.mat", roi=array)
    write_cfl(tmp_path / "a", array)
    for name, variable in [("a.npy", None), ("a.npz", "roi"), ("a.mat", None), ("a", None)]:
        np.testing.assert_array_equal(read_array(tmp_path / name, variable), array)
    with pytest.raises(InputError, match="'roi', 'other'"):
        read_array(tmp_path / "a.npz")


def test_scans_that_read_but_cannot_be_mapped():
    with pytest.raises(InputError, match="one echo"):
        require_mappable(scan_from_array(SLICE[:1], TE[:1]))
    with pytest.raises(InputError, match="3 echoes; give them with --te"):
        require_mappable(scan_from_array(SLICE, None))


def test_reading_an_npz_imports_nothing_slow(tmp_path):
    save(tmp_path / "scan", "npz", SLICE)
    code = (
        "import sys; from admm_t2star.io.read import read_scan; read_scan(sys.argv[1]);"
        "print(sorted({'torch', 'scipy', 'h5py', 'nibabel', 'twixtools'} & set(sys.modules)))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "scan"], text=True)
    assert output.strip() == "[]"


@pytest.mark.parametrize("fault", [ImportError("no module"), ValueError("dtype size changed")])
def test_a_library_that_does_not_load_is_not_blamed_on_the_file(tmp_path, monkeypatch, fault):
    def fail(name):
        raise fault

    save(tmp_path / "scan", "h5", SLICE)
    monkeypatch.setattr("admm_t2star.io.formats.detect.import_module", fail)
    with pytest.raises(InputError, match=f"^a library .* cannot be loaded .{fault}"):
        read_scan(tmp_path / "scan")
