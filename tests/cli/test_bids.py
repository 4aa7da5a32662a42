import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from admm_t2star.io.output.records import read_record
from tests.study_files import BODY, SPOT, TE, assert_rate, echoes, load, save, save_scan, validated
from tests.support import ROOT


@pytest.fixture
def study(tmp_path):
    """Two subjects, whose R2* is 20 and 40, and the words of the command for them."""
    for label, rate in (("01", 20), ("02", 40)):
        save_scan(
            tmp_path / "raw", f"sub-{label}/anat/sub-{label}_echo-{{}}_MEGRE", abs(echoes(rate))
        )
    return ["bids", tmp_path / "raw", tmp_path / "out", "participant"]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.slow
def test_every_kind_of_scan_keeps_its_entities_and_passes_the_validator(tmp_path, command):
    raw, out = tmp_path / "raw", tmp_path / "out"
    anat, func = "sub-a/ses-1/anat/sub-a_ses-1", "sub-a/ses-2/func/sub-a_ses-2_task-rest_dir-AP"
    scans = {
        f"{anat}_acq-qsm_run-1": (f"{anat}_acq-qsm_run-1_echo-{{}}_part-mag_MEGRE", 20),
        f"{anat}_acq-qsm_run-2": (f"{anat}_acq-qsm_run-2_echo-{{}}_part-mag_MEGRE", 25),
        anat: (f"{anat}_echo-{{}}_MEGRE", 30),
        f"{anat}_acq-T2starw": (f"{anat}_echo-{{}}_T2starw", 35),
        f"{anat}_acq-inv2": (f"{anat}_echo-{{}}_inv-2_MP2RAGE", 40),
    }
    for pattern, rate in scans.values():
        save_scan(raw, pattern, abs(echoes(rate)))
    save_scan(raw, f"{anat}_acq-qsm_run-1_echo-{{}}_part-phase_MEGRE", np.angle(echoes(20)))
    series = np.stack([abs(echoes(45, seed=n)) for n in range(3)], -1)
    save_scan(raw, f"{func}_echo-{{}}_bold", series)
    for name, gain in (("PDw_echo-{}_flip-1_mt-off", 1), ("MTw_echo-{}_flip-1_mt-on", 0.6)):
        save_scan(raw, f"sub-b/anat/sub-b_acq-{name}_MPM", abs(echoes(50, gain=gain)))
    scans |= {func: ("", 45), "sub-b/anat/sub-b": ("", 50)}
    for other in (
        f"{anat}_echo-{{}}_T2w",
        f"{func}_echo-{{}}_sbref",
        f"derivatives/x/{anat}_echo-{{}}_MEGRE",
    ):
        save_scan(raw, other)
    save_scan(raw, f"{anat}_echo-{{}}_PDw", ScanningSequence="SE")
    save(raw / f"{anat}_rec-rms_MEGRE", abs(echoes()[0]), EchoTime=0.01)
    labels = save(tmp_path / "labels", 1 * BODY + SPOT)

    assert command("bids", raw, out, "participant", "--regions", labels)[0] == 0
    assert len(list(out.rglob("*R2starmap.nii.gz"))) == len(scans)
    rows = {row["scan"]: row for row in table(out / "summary.tsv")}
    regional = {row["scan"]: row for row in table(out / "regions.tsv") if row["label"] == "2"}
    for prefix, (_, rate) in scans.items():
        name = Path(prefix).name
        assert_rate(load((out / prefix).parent, f"{name}_R2starmap"), rate)
        assert rows[name]["verdict"] == "no warnings"
        assert float(rows[name]["median_R2star"]) == pytest.approx(rate, rel=0.03)
        assert float(regional[name]["R2star_mean"]) == pytest.approx(2 * rate, rel=0.03)
        assert f'href="{prefix}_report.html"' in (out / "index.html").read_text()
        assert (out / f"{prefix}_report.html").exists()
    assert sorted(validated(out)["subjects"]) == ["a", "b"]


def test_labels_that_bids_forbids_are_fitted_and_no_image_goes_unnamed(study, tmp_path, command):
    raw, out = tmp_path / "raw", tmp_path / "out"
    nearly = ("sub-01/anat/sub-01_acq-0.8mm", "sub-ctl-4/ses-2020-01/anat/sub-ctl-4_ses-2020-01")
    for prefix in nearly:
        save_scan(raw, prefix + "_echo-{}_MEGRE", abs(echoes(50)))
    misplaced = ("sub-02/anat/sub-02_gre_e{}", "sub-02/swi/sub-02_echo-{}_GRE", "Sub03/gre_e{}")
    misplaced += ("sub-01/anat/sub-01_e{}",)
    strays = [path for pattern in misplaced for path in save_scan(raw, pattern)]
    plain = [save(raw / f"sub-02/{name}", BODY) for name in ("anat/sub-02_T1w", "fmap/b0_e1")]
    save_scan(raw, "sourcedata/gre_e{}")
    (raw / "sub-02/ses-2").symlink_to("elsewhere")
    status, _, errors = command(*study)
    assert status == 0 and errors.count("warning: left out") == 5 and "T1w" not in errors
    for prefix in nearly:
        assert_rate(load((out / prefix).parent, f"{Path(prefix).name}_R2starmap"), 50)
    assert table(out / "summary.tsv")[-1]["participant_id"] == "sub-ctl-4"
    assert command(*study[:3], "group")[0] == 0
    index = (out / "index.html").read_text()
    assert all(str(path.relative_to(raw)) in index for path in strays + plain)
    assert f"left out: {len(strays + plain) + 1}<" in index and "verdict doubt" in index
    shutil.rmtree(raw / "Sub03")
    assert command(*study)[0] == 0
    assert "Sub03" not in (out / "index.html").read_text()


def test_a_scan_in_the_wrong_folder_or_not_fetched_fails_by_itself(study, tmp_path, command):
    raw = tmp_path / "raw"
    save_scan(raw, "sub-03/anat/sub-01_echo-{}_MEGRE")
    (link := raw / "sub-02/anat/sub-02_echo-2_MEGRE.nii.gz").unlink()
    link.symlink_to("../../.git/annex/objects/x")
    assert command(*study)[0] == 3
    sound, unfetched, misfiled = table(tmp_path / "out" / "summary.tsv")
    assert sound["verdict"] == "no warnings"
    assert "datalad get" in unfetched["warnings"] and "folder of sub-03" in misfiled["warnings"]


def test_the_nearest_sidecar_wins_and_foreign_ones_do_not_apply(study, tmp_path, command):
    raw = tmp_path / "raw"
    for path in list(raw.rglob("*.json")):
        path.unlink()
    for n, time in enumerate(TE, 1):
        for name, factor in (("", 1), ("acq-other_", 5), ("sub-02/sub-02_", 2)):
            (raw / f"{name}echo-{n}_MEGRE.json").write_text(json.dumps({"EchoTime": factor * time}))
        (raw / f"echo-{n}_bold.json").write_text("not JSON")
    assert command(*study)[0] == 0
    assert_rate(load(tmp_path / "out" / "sub-01"), 20)
    assert_rate(load(tmp_path / "out" / "sub-02"), 40 / 2)
    assert command("fit", raw / "sub-01" / "anat", "-o", tmp_path / "one")[0] == 0
    assert_rate(load(tmp_path / "one"), 20)


@pytest.mark.parametrize("name", ["echo-2_MEGRE.nii.gz", "echo-1_MEGRE.json"])
def test_a_broken_scan_stops_no_other_and_alone_is_tried_again(study, tmp_path, command, name):
    out, broken = tmp_path / "out", tmp_path / f"raw/sub-01/anat/sub-01_{name}"
    whole = broken.read_bytes()
    broken.write_bytes(whole[: len(whole) // 2])
    status, _, errors = command(*study)
    assert status == 3 and f"failed: sub-01: {broken.name}" in errors
    assert [row["verdict"] for row in table(out / "summary.tsv")] == ["failed", "no warnings"]
    assert broken.name in (out / "index.html").read_text()
    before = stamps(out / "sub-02")
    broken.write_bytes(whole)
    assert command(*study)[0] == 0
    assert stamps(out / "sub-02") == before
    assert_rate(load(out / "sub-01"), 20)


@pytest.mark.slow
def test_a_run_killed_at_any_move_ends_with_the_same_files(study, tmp_path, command, monkeypatch):
    out, replace, states = tmp_path / "out", Path.replace, []

    def keeping_what_a_kill_would_leave(path, target):
        states.append(shutil.copytree(out, tmp_path / f"killed-{len(states)}"))
        return replace(path, target)

    line = [*study, "--participant-label", "01"]
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", keeping_what_a_kill_would_leave)
        assert command(*line)[0] == 0
    assert len(states) > 15
    for state in states[:5] + states[5:-3:4] + states[-3:]:
        assert command(*line[:2], state, *line[3:])[0] == 0
        assert contents(state) == contents(out)


def test_scans_side_by_side_give_the_same_files(study, tmp_path, command):
    threads = torch.get_num_threads()
    assert command(*study, "--jobs", 2)[0] == 0
    assert command(*study[:2], tmp_path / "in turn", "participant", "--jobs", 1)[0] == 0
    np.testing.assert_allclose(
        load(tmp_path / "out/sub-02"), load(tmp_path / "in turn/sub-02"), atol=1e-2
    )
    assert torch.get_num_threads() == threads


def test_subjects_that_are_fitted_apart_share_one_summary(study, tmp_path, command, refusal):
    out = tmp_path / "out"
    assert "no sub-03" in refusal(*study, "--participant-label", "01", "03")
    assert "run `participant` first" in refusal(*study[:3], "group")
    assert command(*study, "--participant-label", "sub-02")[0] == 0
    assert not (out / "sub-01").exists()
    assert command(*study, "--participant_label", "01")[0] == 0
    (out / "summary.tsv").unlink()
    assert command(*study[:3], "group")[0] == 0
    assert [row["participant_id"] for row in table(out / "summary.tsv")] == ["sub-01", "sub-02"]


def test_finished_maps_are_replaced_only_when_asked(study, tmp_path, command, refusal):
    out = tmp_path / "out"
    assert command(*study)[0] == 0
    assert "other options" in refusal(*study, "--lambda3", 0.01)
    (out / "sub-02/anat/sub-02_T2starmap.nii.gz").unlink()
    save_scan(tmp_path / "raw", "sub-01/anat/sub-01_echo-{}_MEGRE", abs(echoes(35)))
    status, _, errors = command(*study)
    assert status == 3 and "sub-01: its files have changed" in errors
    assert_rate(load(out / "sub-01"), 20)
    assert_rate(1 / load(out / "sub-02", "T2starmap").clip(1e-3), 40)
    assert command(*study, "--overwrite", "--te", "8,22,36,50ms")[0] == 0
    assert_rate(load(out / "sub-01"), 35 / 2)


def test_each_subject_may_have_labels_of_its_own(study, tmp_path, command):
    save(tmp_path / "labels-01", 7 * SPOT)
    status, _, errors = command(*study, "--regions", tmp_path / "labels-{sub}.nii.gz")
    assert status == 3 and "labels-02.nii.gz does not exist" in errors
    (row,) = table(tmp_path / "out" / "regions.tsv")
    assert (row["scan"], row["label"]) == ("sub-01", "7")


def test_folders_that_are_not_what_they_should_be(study, tmp_path, refusal):
    raw = tmp_path / "raw"
    assert "does not exist" in refusal("bids", tmp_path / "none", *study[2:])
    assert "no sub-* folders" in refusal("bids", raw / "sub-01", *study[2:])
    assert "folder of their own" in refusal("bids", raw, raw, "participant")
    assert "matches no scan" in refusal(*study, "--series", "run-9")
    assert "--jobs" in refusal(*study, "--jobs", 0)
    assert not (tmp_path / "out").exists()


def test_fit_never_files_one_subject_under_another(study, tmp_path, command, refusal):
    raw, out = tmp_path / "raw", ["-o", tmp_path / "out"]
    save_scan(raw, "sub-03/ses-1/anat/sub-03_ses-1_echo-{}_MEGRE", abs(echoes(50)))
    for inputs in ([raw], raw.rglob("*.nii.gz")):
        assert "admm-t2star bids" in refusal("fit", *inputs, *out)
    assert "has no sub-04" in refusal("fit", raw, *out, "--subject", "04")
    assert "those of sub-01" in refusal("fit", raw / "sub-01", *out, "--subject", "03")
    assert command("fit", raw, *out, "--subject", "03")[0] == 0
    assert_rate(load(tmp_path / "out" / "sub-03"), 50)


@pytest.mark.parametrize(("version", "files", "codes"), [(1, 15, []), (2, 17, ["fat"])])
def test_a_stored_record_opens(version, files, codes):
    record = read_record(ROOT / "tests" / "stored" / f"record-{version}.json")
    assert record.succeeded and record.label == "sub-01" and len(record.files) == files
    assert list(record.codes) == codes
