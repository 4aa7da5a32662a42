import json
import re

import nibabel
import numpy as np
import pytest

from tests.io.image_files import AFFINE, INSIDE, MAGNITUDE, TE, save, save_series

MASK = INSIDE & (np.arange(24) < 14)[:, None, None]


@pytest.fixture
def fit(command, tmp_path):
    save_series(tmp_path / "in", "gre_e{}", MAGNITUDE)

    def run(name, *options):
        status, _, errors = command("fit", tmp_path / "in", "-o", tmp_path / name, *options)
        assert status == 0
        return nibabel.load(next((tmp_path / name).glob("*R2starmap.nii.gz"))).get_fdata(), errors

    return run


def test_a_mask_limits_the_fit_however_it_is_stored(fit, tmp_path):
    found, _ = fit("a", "--tissue-mask", save(tmp_path / "a.nii", 2 * MASK), "--jobs", 2)
    assert not found[~MASK].any() and abs(found[MASK] - 30).mean() < 1
    fit("whole")
    masked, whole = ((tmp_path / name / "in_S0map.json").read_text() for name in ("a", "whole"))
    assert json.loads(masked)["NoiseFloor"] == json.loads(whole)["NoiseFloor"]
    fine = AFFINE @ [[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    again, errors = fit("b", "--tissue-mask", save(tmp_path / "b.nii", MASK.repeat(2, 0), fine))
    assert "resampled" in errors
    np.testing.assert_allclose(again, found, atol=1e-3)


def test_an_empty_mask_and_no_jobs_are_refused(fit, refusal, tmp_path):
    words = ("fit", tmp_path / "in", "-o", tmp_path / "out")
    assert "marks no" in refusal(*words, "--tissue-mask", save(tmp_path / "m.nii", 0 * MASK))
    assert "--jobs is 0" in refusal(*words, "--jobs", 0)


def test_the_report_has_the_table_and_the_decay_of_each_region(fit, tmp_path):
    fit("out", "--regions", save(tmp_path / "labels.nii", 3 * INSIDE + 4 * MASK))
    page = (tmp_path / "out" / "report.html").read_text()
    part = re.search("<h2>Regions</h2>.*?</section>", page)[0]
    row = re.search(f"<td>7</td><td>{MASK.sum()}</td><td>.*?</td><td>(.*?) ±.*?<td>(.*?) ±", part)
    assert float(row[1]) == pytest.approx(30, abs=0.5)
    assert float(row[2]) == pytest.approx(1e3 / 30, abs=0.5)
    assert "Label 3" in part and "Label 7" in part and part.count("h0") == 2 * len(TE)
