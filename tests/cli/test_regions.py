import csv
import statistics

import numpy as np
import pytest

from tests.study_files import AFFINE, BODY, SPOT, X, echoes, load, save, save_scan

LABELS = np.select([SPOT, BODY, X > 0.95], [1035, 2, 9])


def rows(folder):
    (path,) = folder.glob("*_regions.tsv")
    return {
        int(row["label"]): row
        for row in csv.DictReader(path.read_text().splitlines(), delimiter="\t")
    }


@pytest.fixture
def line(tmp_path):
    save_scan(tmp_path / "in", "gre_e{}", abs(echoes()) * (X < 0.95))
    return ["fit", tmp_path / "in", "-o", tmp_path / "out", "--overwrite"]


@pytest.mark.parametrize("is_turned", [False, True])
def test_the_table_has_the_statistics_of_the_written_maps(line, tmp_path, command, is_turned):
    turn = np.array([[0, -1, 0, len(X) - 1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    stored = (LABELS[::-1].swapaxes(0, 1), AFFINE @ turn) if is_turned else (LABELS, AFFINE)
    assert command(*line, "--regions", save(tmp_path / "labels", *stored))[0] == 0
    found = rows(tmp_path / "out")
    assert list(found) == [2, 9, 1035]
    assert (found[9]["voxels"], found[9]["mapped_voxels"], found[9]["S0_sd"]) == ("28", "0", "n/a")
    measures = {"mean": statistics.fmean, "median": statistics.median, "sd": statistics.stdev}
    for label in (2, 1035):
        assert int(found[label]["voxels"]) == (label == LABELS).sum()
        for name in ("R2star", "T2star", "S0"):
            values = load(tmp_path / "out", f"{name}map")[label == LABELS].tolist()
            for word, measure in measures.items():
                assert float(found[label][f"{name}_{word}"]) == pytest.approx(measure(values), 1e-5)
    assert command(*line)[0] == 0
    assert not list((tmp_path / "out").glob("*.tsv"))


@pytest.mark.parametrize(
    ("values", "shift", "words"),
    [
        (LABELS, 100, "mark none"),
        (LABELS / 4, 0, "fractions"),
        (0 * LABELS, 0, "no region"),
        (np.stack([LABELS] * 2, -1), 0, "not one volume"),
    ],
)
def test_unfit_labels_are_refused_by_name(line, tmp_path, refusal, values, shift, words):
    path = save(tmp_path / "atlas", values, AFFINE + shift * np.eye(4, k=3))
    said = refusal(*line, "--regions", path)
    assert words in said and "atlas.nii.gz" in said and not (tmp_path / "out").exists()


def test_recon_writes_the_table_too(tmp_path, command, refusal):
    images = np.fft.ifftshift(echoes()[:, None, ..., 0], (-2, -1))
    kspace = np.fft.fftshift(np.fft.fft2(images), (-2, -1))
    np.savez(tmp_path / "scan.npz", kspace=kspace, te=[0.004, 0.011, 0.018, 0.025])
    line = ["recon", tmp_path / "scan.npz", "-o", tmp_path, "--regions"]
    assert "another grid" in refusal(*line, save(tmp_path / "small", LABELS[2:]))
    assert command(*line, save(tmp_path / "labels", LABELS))[0] == 0
    assert float(rows(tmp_path)[1035]["R2star_median"]) == pytest.approx(60, rel=0.02)
    assert float(rows(tmp_path)[2]["field_sd"]) > 5
