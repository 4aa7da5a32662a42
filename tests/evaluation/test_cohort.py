import csv
import statistics
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from admm_t2star import Simulation, UnrolledADMM, save_model
from admm_t2star.evaluation.scores import ssim
from admm_t2star.io.output.tables import comma_separated, read_tsv, tsv

SCAN = Simulation(shape=(24, 24), echo_times=(0.005, 0.012, 0.022), coils=2, rate=1, calibration=8)


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_weights_are_compared_over_the_subjects_of_a_folder(tmp_path, command):
    (folder := tmp_path / "scans").mkdir()
    names = ["=1+1.npz", "sub-01_run-1.npz", "sub-01_run-2.npz"]
    for seed, name in enumerate(names):
        np.savez(folder / name, kspace=replace(SCAN, seed=seed).kspace(), te=SCAN.echo_times)
    np.savez(folder / "under.npz", kspace=replace(SCAN, rate=0.5).kspace(), te=SCAN.echo_times)
    np.savez(folder / "under_truth.npz", r2star=SCAN.truth().r2star)
    weights = [tmp_path / name for name in ("modl", "version1")]
    for path in weights:
        save_model(UnrolledADMM(preset=path.name, stages=2), path)
    out = tmp_path / "out"
    status, printed, errors = command(
        "evaluate", folder, "-o", out, "--rate", 0.6, "--jobs", 1, "--weights", *weights
    )
    assert status == 3 and "under.npz was left out" in errors and "truth" not in errors
    rows, summary = (rows_of((out / x).read_text()) for x in ("evaluation.csv", "summary.csv"))
    assert [row["scan"] for row in rows[::2]] == ["'=1+1.npz", *names[1:]]
    for number, run in enumerate(summary):
        first, *runs = (float(row["error"]) for row in rows[number::2])
        by_subject = [first, statistics.mean(runs)]
        expected = [2, statistics.mean(by_subject), statistics.stdev(by_subject), max(by_subject)]
        found = [float(run[x]) for x in ("subjects", "error_mean", "error_sd", "error_worst")]
        assert found == pytest.approx(expected, abs=1e-4) and f"{found[1]:.3f} ±" in printed
    assert sum(int(run["least_error_in"]) for run in summary) == 2
    report, pages = (out / "report.html").read_text("utf-8"), list(out.glob("scans/*"))
    assert len(pages) == 3 and all(f'href="scans/{page.name}"' in report for page in pages)


@pytest.mark.parametrize("autocast", [False, True])
def test_ssim_follows_the_formula_of_wang_et_al(autocast):
    rng, region = np.random.default_rng(0), np.pad(np.ones((1, 14, 14), bool), [(0,), (7,), (7,)])
    reference = (30 + 5 * rng.normal(size=region.shape)) * region
    estimate = reference + 3 * rng.normal(size=region.shape) * region

    def mean(image):
        return gaussian_filter(image[0], 1.5, radius=5)

    x, y, reach = mean(estimate), mean(reference), np.percentile(reference[region], 99)
    spread = mean(estimate**2 + reference**2) - x**2 - y**2
    shared, c1, c2 = mean(estimate * reference) - x * y, (0.01 * reach) ** 2, (0.03 * reach) ** 2
    local = (2 * x * y + c1) * (2 * shared + c2) / ((x**2 + y**2 + c1) * (spread + c2))
    with torch.autocast("cpu", enabled=autocast):
        found = ssim(estimate + ~region, reference, region)
    assert found == pytest.approx(local[region[0]].mean())


def test_text_stays_text_and_numbers_stay_numbers_in_both_kinds_of_table():
    row = {"=a": "=1+1", "b": "-2+3", "c": "@SUM(1)", "d": "\t+x", "e": -1.5e-7, "f": "-3"}
    for (found,) in (rows_of(comma_separated([row])), read_tsv(tsv([row]).splitlines())):
        assert [cell[0] for cell in found.values()] == list("''''--") and "'=a" in found
        assert read_tsv(tsv([found]).splitlines())[0]["'=a"] == "'=1+1"
