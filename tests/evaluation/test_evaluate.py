import csv
import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from admm_t2star import (
    InputError,
    MagnitudePrior,
    ReconstructionWarning,
    Simulation,
    UnrolledADMM,
    evaluate,
    reconstruct,
)
from admm_t2star.data.scan import Block, Geometry, Scan
from admm_t2star.evaluation.masks import drawn_mask
from admm_t2star.evaluation.reference import by_slice
from admm_t2star.evaluation.regions import Regions
from admm_t2star.evaluation.run import excerpt
from admm_t2star.io.output.weights import load_weights, save_weights
from admm_t2star.pipeline.api import open_scan
from admm_t2star.pipeline.recon.survey import survey_scan
from admm_t2star.report.evaluation_page import render_evaluation
from admm_t2star.sampling.masks import radial_trajectory
from admm_t2star.sequence.prescription import Prescription
from tests.report.browser import in_browser, needs_chromium
from tests.support import ROOT, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
TIMES = (0.005, 0.012, 0.022, 0.03)
SLICE = Simulation(shape=(48, 44), echo_times=TIMES, coils=6, rate=1, calibration=16, noise=0.03)
VOLUME = replace(SLICE, shape=(5, 48, 44))
SMALL_MODEL = ROOT / "tests" / "stored" / "weights.safetensors"
TINY = UnrolledADMM(MagnitudePrior(), stages=2, iterations=1)


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_scores_are_those_of_recon_against_the_full_scan():
    kspace, brain = SLICE.kspace(), SLICE.truth().brain
    mask = replace(SLICE, rate=0.3).sampling.mask
    (trial,) = evaluate(kspace, TIMES, mask=mask, tissue_mask=brain).trials
    maps, full = reconstruct(kspace * mask[:, None], TIMES), reconstruct(kspace, TIMES)
    np.testing.assert_allclose(trial.r2star[0], maps.r2star, atol=0.01)
    assert trial.rate == pytest.approx(mask.mean())
    assert trial.error == pytest.approx(relative_error(maps.r2star, full.r2star, brain), rel=1e-3)
    bias = maps.r2star[brain].mean() / full.r2star[brain].mean() - 1
    assert trial.bias == pytest.approx(bias, abs=1e-4)
    if maps.uncertainty is None:
        assert trial.coverage is None
    else:
        inside = np.abs(maps.r2star - full.r2star) <= maps.uncertainty
        assert trial.coverage == pytest.approx(inside[brain].mean(), abs=0.005)

    noise_free = reconstruct(replace(SLICE, noise=0).kspace(), TIMES).r2star
    expected = relative_error(noise_free, full.r2star, brain)
    assert trial.noise_error == pytest.approx(expected, rel=0.2)
    assert trial.noise_share == pytest.approx(min(trial.noise_error / trial.error, 1) ** 2)


@pytest.mark.slow
def test_the_command_tries_a_volume_by_slices(save_scan, tmp_path, command):
    truth, out = VOLUME.truth(), tmp_path / "out"
    labels = truth.brain * (1 + (np.arange(44) > 22)).astype(np.float32)
    labels[1, 0, 0] = 7
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), tmp_path / "labels.nii.gz")
    line = ["evaluate", save_scan(VOLUME, te=np.multiply(TIMES, 2)), "-o", out, "--slices", 2]
    line += ["--te", "5,12,22,30ms"]
    status, text, errors = command(
        *line, "--rate", "0.5,20%", "--labels", tmp_path / "labels.nii.gz"
    )
    assert status == 0 and "noise-free map" in text and "label 7 has no signal" in errors
    low, high = rows_of(out / "evaluation.csv")
    assert (low["rate"], high["rate"], low["method"], low["slices"]) == (
        "0.2",
        "0.5",
        "unrolled",
        "2",
    )
    assert 0 < float(high["error"]) < float(low["error"]) < 0.5 and abs(float(high["bias"])) < 0.05
    regions = rows_of(out / "regions.csv")
    assert [row["label"] for row in regions] == ["1", "2", "1", "2"]
    for row in regions[2:]:
        expected = truth.r2star[labels == int(row["label"])].mean()
        assert [float(row["reference"]), float(row["mean"])] == pytest.approx([expected] * 2, 0.15)

    quick = ["--rate", "0.5", "--slices", 1, "--method", "decoupled", "--max-iterations", 1]
    assert "add --overwrite" in command(*line, *quick)[2]
    assert command(*line, *quick, "--overwrite")[0] == 0
    assert sorted(path.name for path in out.iterdir()) == ["evaluation.csv", "report.html"]
    (row,) = rows_of(out / "evaluation.csv")
    assert row["coverage"] == "" and "did not converge" in row["warnings"]


@pytest.fixture(scope="module")
def of_a_volume():
    labels = VOLUME.truth().nuclei + 2 * VOLUME.truth().brain
    return evaluate(
        VOLUME.kspace(), TIMES, rate=[0.3, 0.5], slices=2, labels=labels, weights=TINY
    ), labels


@pytest.mark.slow
def test_the_chosen_slices_keep_their_place_in_the_volume(of_a_volume):
    evaluation, labels = of_a_volume
    chosen = list(evaluation.slices)
    full = reconstruct(VOLUME.kspace(), TIMES).r2star[chosen]
    np.testing.assert_allclose(evaluation.reference, full, atol=0.01)
    assert len(chosen) == 2 and chosen[0] <= 2 < chosen[1]
    for label, mean in evaluation.trials[0].regional_means.items():
        inside = labels[chosen] == label
        assert mean == pytest.approx(evaluation.trials[0].r2star[inside].mean(), 1e-5)
        assert evaluation.regional_voxels[label] == inside.sum()


@needs_chromium
@pytest.mark.slow
def test_the_report_shows_every_run_in_a_browser(of_a_volume, tmp_path):
    script = """
        const slider = document.querySelector("input[type=range]"), seen = [];
        for (const index of [0, 1]) {
            slider.value = index;
            slider.dispatchEvent(new Event("input"));
            seen.push([...document.images].map(image => image.src));
        }
        const labels = [...document.querySelectorAll("img, svg")].map(e => e.alt || e.ariaLabel);
        return [seen, labels, document.body.innerText];
    """
    evaluation = of_a_volume[0]
    page = render_evaluation(evaluation, "scan", "R2*")
    seen, labels, text = in_browser(page, tmp_path, script)
    assert len({*seen[0], *seen[1]}) == 2 * 5
    low, high = (trial.name for trial in evaluation.trials)
    assert labels[:6] == ["Error against rate", "Reference", low, "Difference", high, "Difference"]
    assert len(labels) == 8 and "Bland–Altman" in text
    assert all(f"{trial.error:.3f}" in text for trial in evaluation.trials)


def test_weights_are_compared_and_those_that_saw_the_scan_are_named(tmp_path):
    kspace, tuned = SLICE.kspace(), load_weights(SMALL_MODEL)
    paths = [tmp_path / name / "weights.safetensors" for name in ("here", "elsewhere")]
    for path, seed in zip(paths, (0, 1), strict=True):
        scan = open_scan(replace(SLICE, seed=seed).kspace(), TIMES)
        save_weights(path, replace(tuned, trained_on=(survey_scan(scan, 0.9).digest,)))
    with pytest.warns(ReconstructionWarning, match="here/weights.safetensors were trained on this"):
        evaluation = evaluate(kspace, TIMES, rate=0.3, weights=[*paths, "shipped"], output=tmp_path)
    assert [(trial.weights, trial.trained_on_scan) for trial in evaluation.trials] == [
        ("here/weights.safetensors", True),
        ("elsewhere/weights.safetensors", False),
        ("shipped", False),
    ]
    assert evaluation.trials[0].error == evaluation.trials[1].error != evaluation.trials[2].error
    assert "trained on this scan" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_exact_method_takes_only_the_weights_that_suit_it():
    options = {"rate": 0.3, "max_iterations": 1, "weights": [SMALL_MODEL, TINY]}
    trials = evaluate(SLICE.kspace(), TIMES, method=["unrolled", "decoupled"], **options).trials
    assert [(trial.method, trial.weights) for trial in trials] == [
        ("unrolled", "weights.safetensors"),
        ("unrolled", "model 2"),
        ("decoupled", "model 2"),
    ]
    assert "no use" not in str(trials[0].warnings)
    with pytest.raises(InputError, match="another prior"):
        evaluate(SLICE.kspace(), TIMES, method="decoupled", **options)


def test_a_radial_scan_loses_whole_spokes():
    times, small = TIMES[:2], replace(SLICE, shape=(24, 24), coils=2)
    points = radial_trajectory(24, 2, 48)
    grid = np.indices((24, 24)).reshape(2, -1) - 12
    images = small.truth().echoes(np.array(times)).reshape(2, -1, 1)
    kspace = (np.exp(-2j * np.pi * points @ grid) @ images).transpose(0, 2, 1)
    reading = {"trajectory": points, "trajectory_units": "cycles/voxel", "matrix": 24}
    maps = np.ones((1, 24, 24), complex)
    (trial,) = evaluate(kspace, times, rate=0.75, maps=maps, **reading, weights=TINY).trials
    assert trial.mask == "whole readouts" and trial.noise_share is None and 0 < trial.error < 0.5


@pytest.mark.parametrize(
    ("sampling", "rate"), [("uniform", 0.1), ("variable", 0.2), ("lines", 0.25)]
)
def test_drawn_masks_hit_their_rate_on_a_small_matrix(sampling, rate):
    mask = drawn_mask(open_scan(SLICE.kspace(), TIMES), sampling, rate, 0)
    assert mask.mean() == pytest.approx(rate, abs=0.002) and mask[:, 20:28, 18:26].all()
    assert (mask.all(2) == mask.any(2)).all() == (sampling == "lines")


@pytest.mark.parametrize(("axes", "readout"), [("echo,coil,kx,ky", 1), ("echo,coil,ky,kx", 2)])
def test_a_2d_scan_loses_whole_readouts_or_is_warned(axes, readout):
    kspace = SLICE.kspace()
    mask = drawn_mask(open_scan(kspace, TIMES, axes=axes), "lines", 0.5, 0)
    assert (mask.all(readout) == mask.any(readout)).all() and mask.mean() == 0.5
    both = {"rate": 0.5, "sampling": ["lines", "uniform"]}
    (warning,) = evaluate(kspace, TIMES, axes=axes, weights=TINY, **both).warnings
    assert "cannot play the mask (uniform)" in warning


def test_labels_follow_their_header_to_the_voxels_of_the_maps(tmp_path):
    affine = np.array([[0, 0.6, -1.6, 10], [0, 0.8, 1.2, -20], [-3, 0, 0, 5], [0, 0, 0, 1]])
    scan = Scan(
        None, 1, 4, (8, 6), np.ones((2, 8, 6), bool), list, geometry=Geometry(affine=affine)
    )
    labels, path = np.arange(4 * 8 * 6, dtype=np.int16).reshape(4, 8, 6), tmp_path / "a.nii.gz"
    nibabel.save(nibabel.as_closest_canonical(nibabel.Nifti1Image(labels, affine)), path)
    regions = Regions.of(scan, None, path)
    assert nibabel.load(path).shape != labels.shape and not regions.findings
    np.testing.assert_array_equal(regions.labels, labels)
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), path)
    regions = Regions.of(scan, None, path)
    assert "elsewhere" in regions.findings[0].code and np.array_equal(regions.labels, labels)


def test_the_variable_density_is_that_of_design():
    plan = Prescription(size=(8, 48, 44), voxel_size=(1, 1, 1), echo_times=TIMES, rate=0.3, seed=2)
    mask = drawn_mask(open_scan(SLICE.kspace(), TIMES), "variable", 0.3, 2)
    np.testing.assert_array_equal(mask, plan.masks())


def test_an_excerpt_holds_the_chosen_slices_and_little_memory(tmp_path):
    def blocks():
        for first in (0, 20):
            for start in range(0, 8192, 256):
                values = np.arange(start, start + 256)[:, None, None] + 1j * np.arange(
                    first, first + 20
                )
                data = np.broadcast_to(values, (256, 16, 20)).astype(np.complex64)
                yield Block(first, np.arange(start, start + 256), data)

    scan = Scan(None, 16, 40, (64, 64), np.ones((2, 64, 64), bool), blocks)
    chosen, counts = [0, 3, 5, 7, 9, 19, 20, 39], np.zeros(40)
    tracemalloc.start()
    with excerpt(scan, chosen, tmp_path) as part:
        for block in part.blocks():
            assert (block.data == block.positions[:, None, None] + 1j * block.first_slice).all()
            counts[block.first_slice] += len(block.data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (counts[chosen] == 8192).all() and counts.sum() == 8 * 8192
    assert peak < 8 * 8192 * 16 * 8 / 3 and not list(tmp_path.iterdir())


def test_labels_come_back_from_a_finer_cropped_grid():
    geometry = Geometry(interpolated=(16, 12), cropped=(8, 12), axes=(1, 2, 0))
    scan = Scan(None, 1, 2, (8, 6), np.ones((2, 8, 6), bool), list, geometry=geometry)
    written = np.arange(1, 8 * 12 * 2 + 1).reshape(8, 12, 2)
    stack = by_slice(written, scan, "--labels")
    np.testing.assert_array_equal(stack[1, 2:6], written[::2, ::2, 1])
    assert not stack[:, :2].any() and not stack[:, 6:].any()


@pytest.fixture(scope="module")
def full_scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("full") / "scan.npz"
    np.savez(path, kspace=SLICE.kspace(), te=TIMES)
    return path


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--rate", "10"], "give fractions"),
        (["--rate", "a tenth"], "cannot read --rate"),
        (["--rate", "nan"], "give fractions"),
        (["--rate", "0.001"], "--rate above"),
        (["--rate", "0.1", "--sampling", "lines"], "--rate above 0.19"),
        (["--sampling", "spiral"], "unknown --sampling"),
        (["--method", "reference"], "scored against"),
        (["--method", "unrolled,bart"], "unknown method"),
        (["--weights", "missing"], "no weights file"),
        (["--slices", "0"], "whole number"),
        (["--seed", "-1"], "whole number"),
        (["--tissue-mask", np.zeros((48, 44))], "marks nothing"),
        (["--tissue-mask", np.ones((44, 48))], "has shape"),
        (["--labels", np.full((48, 44), 0.5)], "fractions"),
        (["--mask", np.ones((5, 5))], "has shape"),
    ],
)
def test_bad_options_are_refused_before_any_work(full_scan, tmp_path, refusal, flags, words):
    if isinstance(flags[1], np.ndarray):
        np.save(tmp_path / "given.npy", flags[1])
        flags = [flags[0], tmp_path / "given.npy"]
    assert words in refusal("evaluate", full_scan, "-o", tmp_path / "out", *flags)
    assert not list(tmp_path.glob("out/*"))


def test_an_undersampled_scan_is_no_reference(save_scan, tmp_path, refusal):
    scan = save_scan(replace(SLICE, rate=0.5))
    assert "give a fully sampled scan" in refusal("evaluate", scan, "-o", tmp_path)
