import json

import nibabel
import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import scans
from tests.io.array_files import SLICE, VOLUME
from tests.io.scans import TE, assert_close, dense, write_cfl


def test_unsorted_echoes_are_sorted_with_their_data_and_mask():
    order, full = [2, 0, 1], scans.kspace((13, 10))
    scan = scan_from_array(full[order], np.array(TE)[order], mask=SLICE[order].any(1))
    np.testing.assert_array_equal(scan.echo_times, TE)
    np.testing.assert_array_equal(scan.mask, SLICE.any(1))
    assert_close(dense(scan)[:, :, 0], SLICE)


def test_side_files_and_overrides(tmp_path):
    maps, noise, keep = scans.noise((2, 13, 10)), scans.noise((2, 50)), SLICE[0].any(0)
    affine = np.diag([2.0, 3, 4, 1])
    np.savez(tmp_path / "a.npz", kspace=SLICE, te=[1, 2, 3], noise=noise, affine=affine)
    write_cfl(tmp_path / "maps", maps.transpose(1, 2, 0)[None])
    nibabel.save(nibabel.Nifti1Image(keep.astype("u1"), affine), tmp_path / "keep.nii.gz")
    options = ReadOptions(
        echo_times=TE, maps=tmp_path / "maps", mask=tmp_path / "keep.nii.gz", voxel_size=(1, 1, 1)
    )
    scan = read_scan(tmp_path / "a.npz", options)
    assert_close(dense(scan)[:, :, 0], SLICE * keep)
    assert_close(scan.maps(0), maps)
    assert_close(scan.noise, noise)
    assert_close(scan.geometry.affine @ [6, 5, 0, 1], affine @ [6, 5, 0, 1])
    assert_close(scan.geometry.affine[:3, :3], np.eye(3))
    assert json.loads(json.dumps(scan.overrides))["echo_times"] == list(TE)


@pytest.mark.parametrize("kspace", [SLICE, VOLUME])
def test_first_echoes_are_the_earliest_whatever_their_order(tmp_path, kspace):
    order = [2, 0, 1]
    np.savez(tmp_path / "scan.npz", kspace=kspace[order], te=np.take(TE, order))
    scan = read_scan(tmp_path / "scan.npz", ReadOptions(first_echoes=2))
    assert scan.echo_times.tolist() == list(TE[:2])
    assert scan.overrides == {"first_echoes": 2}
    assert_close(dense(scan), dense(scan_from_array(kspace[:2], TE[:2])))


@pytest.mark.parametrize("count", [-1, 0, 1, 4, 2.5, "2"])
def test_first_echoes_must_leave_two_and_exist(count):
    with pytest.raises(InputError, match="--first-echoes"):
        scan_from_array(SLICE, TE, first_echoes=count)
