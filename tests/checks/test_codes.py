"""The codes are a promise to users' scripts, so the manual lists exactly those in the source."""

import ast
import json
import re

import numpy as np

from tests.support import ROOT


def codes_in_source():
    for path in (ROOT / "admm_t2star").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            method = getattr(getattr(call, "func", None), "attr", None)
            if method in ("warn", "note") and "findings" in ast.unparse(call.func):
                yield ast.literal_eval(call.args[0]), "warning" if method == "warn" else "note"


def test_the_manual_lists_every_code_with_its_level():
    page = (ROOT / "docs" / "findings.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?`) \| (warning|note) \|", page, re.M)
    listed = {(code, level) for codes, level in rows for code in re.findall("`(.+?)`", codes)}
    assert listed == set(codes_in_source())


def test_sidecars_give_each_warning_and_note_with_its_code(
    command, save_scan, small_slice, tmp_path
):
    path = save_scan(small_slice, kspace=np.flip(small_slice.kspace(), 0))
    options = ("--method", "joint", "--max-iterations", 1)
    assert command("recon", path, "-o", tmp_path / "out", *options)[0] == 0
    sidecar = json.loads((tmp_path / "out" / "scan_S0map.json").read_text())
    found = {each["Code"]: each for each in sidecar["Findings"]}
    assert found["not-converged"]["Slices"] == [0] and found["no-decay"]["Level"] == "warning"
    assert found["no-uncertainty"]["Level"] == "note"
    for key, level in (("Warnings", "warning"), ("Notes", "note")):
        spelled = [each for each in sidecar["Findings"] if each["Level"] == level]
        assert sidecar[key] == ["{Evidence}; {Advice}".format(**each) for each in spelled]
