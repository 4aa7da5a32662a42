"""The two passes over a scan: one that skips samples, and one that processes share."""

import os
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch

from admm_t2star import InputError
from admm_t2star.data import limits
from admm_t2star.data.blocks import changed, joined, parts_of
from admm_t2star.io.adjust import restricted
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from admm_t2star.parallel.processes import can_fork
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.slices import read_slices
from admm_t2star.pipeline.recon.survey import survey_scan
from tests.io import scans
from tests.io.ismrmrd_files import lines_of, write_lines
from tests.support import STORED

needs_fork = pytest.mark.skipif(not can_fork(), reason="only Linux reads in processes")


@pytest.fixture(params=["3D file", "2D file", "array"])
def scan(request, tmp_path, monkeypatch):
    """In many blocks. Its positions change on the way: mirrored, reordered, and one echo fewer."""
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**12)
    times, shape = (0.009, 0.015, 0.004), (14, 12, 1 if request.param == "2D file" else 10)
    kspace = scans.kspace(shape, rate=0.3 if request.param == "array" else 1)
    if request.param == "array":
        return scan_from_array(kspace, times, first_echoes=2)
    path = write_lines(tmp_path / "a.h5", lines_of(kspace), times, shape, vendor="Siemens")
    return read_scan(path, ReadOptions(first_echoes=2))


def stored(scan, processes):
    transforms = {index: torch.eye(scan.coils) for index in range(scan.slices)}
    with closing(SliceStore(scan, transforms, None, processes)) as store:
        grid = np.zeros((scan.slices, scan.mask.size, scan.coils), np.complex64)
        for index in transforms:
            np.add.at(grid[index], *store.read(index))
        return grid.reshape(scan.slices, *scan.mask.shape, -1).transpose(
            1, 4, 0, 2, 3
        ), store.digest


def test_a_pass_over_some_positions_gives_those_whole_and_skips_most_others(scan):
    wanted = np.random.default_rng(0).choice(np.flatnonzero(scan.mask), 4, replace=False)
    some = scans.dense(replace(scan, blocks=lambda: joined(parts_of(scan.blocks, wanted))))
    echo, y, z = np.unravel_index(wanted, scan.mask.shape)
    whole = scans.dense(scan)
    assert whole[echo, :, :, y, z].all()
    np.testing.assert_array_equal(some[echo, :, :, y, z], whole[echo, :, :, y, z])
    assert np.count_nonzero(some) < np.count_nonzero(whole) / 4


def test_processes_store_what_one_does_under_the_same_digest(scan):
    (alone, digest), (shared, other) = stored(scan, 1), stored(scan, 3)
    np.testing.assert_array_equal(alone, scans.dense(scan))
    np.testing.assert_array_equal(shared, alone)
    assert digest == other


def test_the_digest_changes_with_one_sample(scan):
    last = np.flatnonzero(scan.mask)[-1]

    def nudged(block):
        return replace(block, data=block.data + (block.positions == last)[:, None, None])

    assert stored(replace(scan, blocks=changed(scan.blocks, nudged)), 2)[1] != stored(scan, 2)[1]


@needs_fork
@pytest.mark.parametrize("scan", ["3D file"], indirect=True)
def test_a_reader_that_dies_costs_a_retry_and_an_error_reaches_the_caller(scan, tmp_path):
    parent, last, marker = os.getpid(), np.flatnonzero(scan.mask)[-1], tmp_path / "died"

    def dying_once(block):
        if last in block.positions and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    def damaged(block):
        raise InputError("the file is cut")

    found = stored(replace(scan, blocks=changed(scan.blocks, dying_once)), 2)[0]
    assert marker.exists()
    np.testing.assert_array_equal(found, scans.dense(scan))
    with pytest.raises(InputError, match="cut"):
        stored(replace(scan, blocks=changed(scan.blocks, damaged)), 2)


def test_the_digest_in_weights_files_is_that_of_the_releases():
    digest = survey_scan(read_scan(STORED / "scan.npz", ReadOptions()), 1).digest
    assert digest == "1d7d1c54de2a82d7dd7e16d4eaaa3130ad63d1ecf7e315d9e00a934c78660a27"


def test_damage_that_only_the_second_pass_meets_leaves_nothing_behind(tmp_path, refusal):
    kspace = scans.kspace((4, 32, 32), coils=4)
    kspace[1, 1, 3, 1, 2] = np.nan
    path = write_lines(tmp_path / "a.h5", lines_of(kspace), scans.TE, (4, 32, 32))
    survey_scan(read_scan(path, ReadOptions()), 1)
    assert "NaN" in refusal("recon", path, "-o", tmp_path / "out")
    assert list(tmp_path.iterdir()) == [path]


def test_slices_are_read_from_the_scan_that_is_given_and_not_from_the_surveyed_one():
    scan = read_scan(STORED / "scan.npz", ReadOptions())
    keep = scan.mask.copy()
    keep[:, ::2] = False
    (data,) = read_slices(restricted(scan, keep), survey_scan(scan, 1), [0])
    np.testing.assert_array_equal(np.sort(data.positions), np.flatnonzero(keep))
