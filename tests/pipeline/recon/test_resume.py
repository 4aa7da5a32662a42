import errno
import json
import shutil
import signal
import zipfile
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.pipeline.recon import partial, run, worker
from admm_t2star.pipeline.recon import slice_store as spill
from benchmarks.disturbances import run_with_killed_worker, saved_slices, stop_midway
from tests.support import ROOT

STORED = ROOT / "tests" / "stored"


def r2star(folder):
    return nibabel.load(folder / "scan_R2starmap.nii.gz").get_fdata()


@pytest.fixture
def scan(save_scan, small_volume):
    return save_scan(small_volume)


@pytest.fixture
def undisturbed(scan, tmp_path, command):
    assert command("recon", scan, "-o", tmp_path / "whole")[0] == 0
    return r2star(tmp_path / "whole")


@pytest.fixture
def full_disk(scan, tmp_path, command, monkeypatch):
    """The output folder of a run that met a full disk after three slices."""
    out, save = tmp_path / "out", np.savez

    def failing(path, **arrays):
        if len(saved_slices(out)) == 3:
            path.write_bytes(b"half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(path, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(partial.np, "savez", failing)
        status, _, errors = command("recon", scan, "-o", out)
    assert status == 1 and "disk is full" in errors
    assert sorted(p for p in out.rglob("*") if p.is_file()) == sorted(saved_slices(out))
    return out


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_run_carries_on(scan, tmp_path, command, undisturbed, stop):
    out = tmp_path / "out"
    errors = stop_midway(scan, out, stop)
    assert "Traceback" not in errors
    assert stop == signal.SIGKILL or errors.splitlines()[-1].startswith("admm-t2star: error: inter")
    assert not list(out.glob("*.nii.gz"))
    status, _, errors = command("recon", scan, "-o", out)
    assert status == 0 and "Carrying on" in errors and not (out / ".partial").exists()
    np.testing.assert_allclose(r2star(out), undisturbed, atol=0.05)


@pytest.mark.slow
def test_a_full_disk_and_a_damaged_slice_lose_nothing(scan, command, undisturbed, full_disk):
    saved_slices(full_disk)[0].write_bytes(b"damaged")
    status, _, errors = command("recon", scan, "-o", full_disk)
    assert status == 0 and "2 of 9 slices" in errors
    np.testing.assert_array_equal(r2star(full_disk), undisturbed)


@pytest.mark.parametrize("change", ["weights", "echo times", "data"])
@pytest.mark.slow
def test_slices_of_another_run_are_never_used(
    scan, command, full_disk, save_scan, small_volume, change
):
    flags = {"weights": ["--rho", "0.1"], "echo times": ["--te", "5,12,23ms"], "data": []}[change]
    if change == "data":
        save_scan(replace(small_volume, noise=0.021))
    status, _, errors = command("recon", scan, "-o", full_disk, *flags)
    assert status == 0 and "Carrying on" not in errors
    assert len(saved_slices(full_disk)) == 3


@pytest.mark.parametrize("method", ["decoupled", "reference"])
def test_a_run_of_version_1_carries_on_to_whole_maps(tmp_path, command, monkeypatch, method):
    def with_stored_run(parent, identity, earlier):  # the digest varies with the processor
        shutil.copytree(STORED / "partial-1" / method, partial.run_folder(parent, earlier(), 1))
        return partial.slices_folder(parent, identity, earlier)

    line = ["recon", STORED / "volume.npz", "--method", method, "--tolerance", "0.1", "-o"]
    assert command(*line, tmp_path / "whole")[0] == 0
    monkeypatch.setattr(run, "slices_folder", with_stored_run)
    status, _, errors = command(*line, tmp_path / "out")
    assert status == 0 and not (tmp_path / "out" / ".partial").exists()
    whole, resumed = (
        {p.name[7:-7]: nibabel.load(p).get_fdata() for p in (tmp_path / name).glob("*.nii.gz")}
        for name in ("whole", "out")
    )
    tissue = resumed["desc-tissue_mask"] > 0
    assert whole.keys() == resumed.keys() and tissue[1:].mean((1, 2)).min() > 0.1
    if method == "reference":
        assert resumed["uncertainty"][tissue].all()
    else:
        stored = np.load(STORED / "partial-1" / method / "slice-00002.npz")["r2star"]
        assert "1 of 3 slices" in errors and np.array_equal(resumed["R2starmap"][2], stored)
    for name, image in whole.items():
        np.testing.assert_array_equal(resumed[name][[0, 1, 3]], image[[0, 1, 3]])


def test_stored_slices_open_whole(tmp_path):
    stored = partial.FinishedSlices(STORED / "partial-2").load(2)
    assert stored.misfit == 1.5 and stored.images["uncertainty"].any()
    with np.load(STORED / "slice-00000.npz") as file:
        arrays = dict(file)
    copy = shutil.copy(STORED / "slice-00000.npz", tmp_path)
    with zipfile.ZipFile(copy, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)  # as NumPy 2.0 and 2.1 added it
    assert partial.FinishedSlices(tmp_path).load(0).images.keys() == arrays.keys() - {"notes"}


@pytest.mark.slow
def test_a_failed_slice_is_named_everywhere(scan, tmp_path, command, monkeypatch):
    calibrate = worker.calibrate

    def failing(data, *rest):
        return calibrate(
            replace(data, samples=data.samples * (np.nan if data.index == 4 else 1)), *rest
        )

    monkeypatch.setattr(worker, "calibrate", failing)
    status, _, errors = command("recon", scan, "-o", tmp_path)
    assert status == 3 and "slice 4 failed" in errors
    assert "slice 4 failed" in (tmp_path / "report.html").read_text()
    assert list(json.loads((tmp_path / "scan_R2starmap.json").read_text())["FailedSlices"]) == ["4"]
    assert np.isfinite(r2star(tmp_path)).all() and len(saved_slices(tmp_path)) == 8


@pytest.mark.slow
def test_spilling_to_disk_changes_nothing(scan, tmp_path, command, undisturbed, monkeypatch):
    monkeypatch.setattr(spill, "_IN_MEMORY_BYTES", 1000)
    assert command("recon", scan, "-o", tmp_path / "out")[0] == 0
    np.testing.assert_array_equal(r2star(tmp_path / "out"), undisturbed)


def test_a_kill_while_publishing_does_not_block_the_same_command(tmp_path, monkeypatch):
    def publish():
        with OutputFolder(tmp_path, "set", ["a", "b"], overwrite=False).publish() as staging:
            for name in "ab":
                (staging / name).write_text(name)

    move = type(tmp_path).replace

    def dying(source, target):
        move(source, target)
        if target.name in ("a", "b"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(tmp_path), "replace", dying)
        publish()
    publish()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(scan, tmp_path, undisturbed):
    run_with_killed_worker(scan, tmp_path / "out")
    np.testing.assert_allclose(r2star(tmp_path / "out"), undisturbed, atol=0.05)
