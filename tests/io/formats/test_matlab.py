from pathlib import Path

import numpy as np
import pytest
import scipy.io

from admm_t2star.errors import InputError
from admm_t2star.io.formats.matlab import open_mat
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_array, read_scan
from tests.io.array_files import SLICE, save_v73
from tests.io.scans import TE, assert_close, dense

STORED = SLICE.transpose(2, 3, 1, 0)
ECHOES = [STORED[..., echo] for echo in range(3)]
WRITTEN_BY_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def save_v5(path, **arrays):
    def plain(value):
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if not isinstance(value, list):
            return value
        cell = np.empty(len(value), object)
        cell[:] = value
        return cell

    scipy.io.savemat(path, plain(arrays), do_compression=True)


def read(path, variable=None):
    scan = read_scan(path, ReadOptions(axes="ky,kz,coil,echo", variable=variable))
    assert_close(dense(scan)[:, :, 0], SLICE)
    np.testing.assert_allclose(scan.echo_times, TE)


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize(
    ("arrays", "variables"),
    [
        ({"s": {"kspace": STORED, "te": TE, "who": "me"}}, [None, "s", "s/kspace", "s.kspace"]),
        ({"a": {"b": {"raw": STORED}, "header": {"TE": TE, "fov": (1, 2)}}}, [None, "raw"]),
        ({"raw": STORED, "te": TE, "note": "text", "b0": 3}, [None]),
        ({"pre": {"k": 2 * STORED, "te": (1, 2, 3)}, "post": {"k": STORED, "te": TE}}, ["post"]),
        ({"echoes": ECHOES, "te": TE, "names": ["a", "bc"]}, [None, "echoes"]),
    ],
)
def test_structs_cells_and_strings(tmp_path, save, arrays, variables):
    save(tmp_path / "a.mat", **arrays)
    for variable in variables:
        read(tmp_path / "a.mat", variable)


def test_a_struct_array_with_one_echo_each(tmp_path):
    echoes = np.array(list(zip(ECHOES, TE, strict=True)), [("data", object), ("te", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"echo": echoes})
    read(tmp_path / "a.mat")


def test_two_candidates_are_listed(tmp_path):
    save_v5(tmp_path / "a.mat", s={"pre": STORED, "post": STORED})
    with pytest.raises(InputError, match="'s/pre', 's/post'.*--variable"):
        read(tmp_path / "a.mat")


def test_a_mask_beside_a_note(tmp_path):
    save_v5(tmp_path / "a.mat", roi=np.array([[1, np.nan], [0, 1]]), note="drawn twice")
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat"), np.eye(2))


def matlabs_own(pattern):
    if not (found := sorted(WRITTEN_BY_MATLAB.glob(pattern))):
        pytest.skip("this SciPy comes without its test files")
    return found


@pytest.mark.parametrize("kind", ["complex", "3dmatrix", "minus", "multi", "struct"])
def test_files_that_matlab_wrote_agree_with_scipy(kind):
    """They come from several versions and from machines of both byte orders."""
    for path in matlabs_own(f"test{kind}_[67].[1-4]_*.mat"):
        file, expected = open_mat(path), scipy.io.loadmat(path)
        assert file.arrays
        for name in file.arrays:
            variable, _, field = name.partition("/")
            value = expected[variable][field].item() if field else expected[variable]
            np.testing.assert_array_equal(file.get(name).whole(), value)


def test_objects_that_matlab_wrote_do_not_hide_the_arrays(tmp_path):
    content = matlabs_own("some_functions.mat")[0].read_bytes()
    save_v5(path := tmp_path / "a.mat", raw=STORED, te=TE)
    path.write_bytes(content + path.read_bytes()[128:])
    read(path)
