import os
import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

from admm_t2star import InputError, ReconstructionWarning, load_model, reconstruct, train
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.output.model_config import describe_model
from admm_t2star.training.config import compose_config, instantiate
from admm_t2star.training.masks import MaskDesign, mirrored
from admm_t2star.training.scans import ScanExamples
from admm_t2star.training.start import instantiate_model
from benchmarks.disturbances import wait_until
from tests.support import ROOT, relative_error

TINY = [
    "model.stages=3",
    "model.prior.width=4",
    "trainer.validate_every=2",
    "sampling.calibration=16",
]


def log_of(folder):
    return np.genfromtxt(folder / "metrics.csv", delimiter=",", names=True)


def parameters(folder):
    return load_model(folder / "weights.safetensors").state_dict()


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*/*.yaml")), ids=lambda p: f"{p.parent.name}={p.stem}"
)
def test_every_config_builds(path):
    config = compose_config([f"{path.parent.name}={path.stem}"])
    assert len(instantiate_model(config["model"]).stages) == config["model"]["stages"]
    assert (
        asdict(instantiate(config["loss"])) | {"_target_": "admm_t2star.MapLoss"} == config["loss"]
    )
    assert asdict(MaskDesign(**config["sampling"])) == config["sampling"]
    if "size" in config["data"]:
        assert instantiate(config["data"]).source.training(np.random.default_rng(0)).tissue.any()


def test_the_default_model_is_the_shipped_one():
    untrained = instantiate_model(compose_config([])["model"])
    assert describe_model(untrained) == describe_model(load_model())


@pytest.mark.filterwarnings("ignore:a voxel.s R2. is uncertain")  # two echoes, and a tiny model
@pytest.mark.slow
def test_training_improves_an_unseen_mask_and_recon_uses_it(
    full_scan, small_slice, tmp_path, command
):
    errors, truth = [], small_slice.truth()
    for name, flags in (
        ("idle", ["trainer.learning_rate=1e-9", "trainer.steps=1"]),
        ("fit", ["trainer.learning_rate=0.1", "trainer.steps=12"]),
    ):
        status, printed, _ = command(
            "train", full_scan, "-o", tmp_path / name, "--rate", "0.3", *TINY, *flags
        )
        assert status == 0 and all(
            symbol in printed for symbol in ("lambda1", "lambda3", "rho", "before")
        )
        weights = tmp_path / name / "weights.safetensors"
        maps = reconstruct(small_slice.kspace(), small_slice.echo_times, weights=weights)
        errors.append(relative_error(maps.r2star, truth.r2star, truth.brain))
    assert errors[1] < 0.9 * errors[0]
    assert {path.name for path in weights.parent.iterdir()} == {
        "weights.safetensors",
        "metrics.csv",
        "training.png",
        "config.yaml",
    }
    other = replace(small_slice, rate=0.6, echo_times=(0.004, 0.02))
    with pytest.warns(ReconstructionWarning, match="sampling rate 0.6, tuned for 0.3.*echo times"):
        reconstruct(other.kspace(), other.echo_times, weights=weights)
    with pytest.raises(InputError, match="experiment=paper"):
        reconstruct(other.kspace(), other.echo_times, weights=weights, method="joint")


@pytest.mark.slow
def test_weights_never_come_back_worse(full_scan, tmp_path):
    overrides = ["trainer.steps=2", "trainer.learning_rate=300", "trainer.warmup=0"]
    train(full_scan, output=tmp_path, rate=0.3, overrides=overrides, quiet=True)
    losses = log_of(tmp_path)["val_loss"]
    assert not losses[-1] <= losses[0]
    kept, shipped = parameters(tmp_path), load_model().state_dict()
    assert kept.pop("uncertainty.value") != shipped.pop("uncertainty.value"), "not recalibrated"
    torch.testing.assert_close(kept, shipped)


@pytest.mark.slow
def test_the_paper_experiment_fits_five_scalars_for_exact_mode(full_scan, small_slice, tmp_path):
    overrides = ["experiment=paper", "model.stages=3", "model.iterations=3", "trainer.steps=2"]
    path = train(full_scan, output=tmp_path, rate=0.3, overrides=overrides, quiet=True)
    model = load_model(path)
    assert sum(parameter.numel() for parameter in model.parameters()) == 5
    start = compose_config(overrides)["model"]["weights"]
    assert all(abs(value / start[name] - 1) > 0.05 for name, value in asdict(model.weights).items())
    maps = reconstruct(
        small_slice.kspace(), small_slice.echo_times, method="joint", weights=path, tolerance=0.1
    )
    assert maps.provenance["Weights"] == asdict(model.weights)


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
@pytest.mark.slow
def test_the_validation_error_is_that_of_recon(small_slice, tmp_path):
    scan = replace(small_slice, coils=16, rate=0.15)
    full, times, brain = replace(scan, rate=1).kspace(), scan.echo_times, scan.truth().brain
    mask = scan.kspace().any(1)
    overrides = ["experiment=paper", "model.stages=2", "trainer.steps=1"]
    options = {"output": tmp_path, "overrides": overrides, "quiet": True}
    path = train(full, times, mask=mask, tissue_mask=brain, **options)
    maps = reconstruct(full * mirrored(mask)[:, None], times, weights=path)
    error = relative_error(maps.r2star, reconstruct(full, times).r2star, brain)
    assert np.nanmin(log_of(tmp_path)["val_error"]) == pytest.approx(error, rel=0.005)


@pytest.mark.slow
def test_self_supervised_training_lowers_the_true_error(small_slice, tmp_path):
    kspace, times, truth = small_slice.kspace(), small_slice.echo_times, small_slice.truth()
    overrides = [*TINY, "trainer.steps=12", "trainer.learning_rate=0.1"]
    with pytest.raises(InputError, match="--self-supervised"):
        train(kspace, times, output=tmp_path, overrides=overrides)
    path = train(
        kspace, times, output=tmp_path, overrides=overrides, self_supervised=True, quiet=True
    )
    before, after = (
        relative_error(
            reconstruct(kspace, times, weights=weights).r2star, truth.r2star, truth.brain
        )
        for weights in (instantiate_model(compose_config(overrides)["model"]), path)
    )
    assert after < before


@pytest.mark.parametrize("lines", [False, True])
def test_held_out_samples_never_reach_the_model(small_slice, lines):
    kspace = small_slice.kspace()
    if lines:
        kspace = replace(small_slice, rate=1).kspace()
        kspace[:, :, [row for row in range(64) if row % 2 and abs(row - 32) > 8]] = 0
    scan = scan_from_array(kspace, small_slice.echo_times)
    examples, rng = ScanExamples(MaskDesign(held_out=0.4), True), np.random.default_rng(0)
    examples.split([examples.add(scan, "one", 1)])
    step, validation = examples.training(rng), examples.validation(0, rng)
    parts = torch.cat([p.encoding.mask for p in (step.problem, step.held_out, validation.held_out)])
    np.testing.assert_array_equal(parts.sum(0), scan.mask)
    assert parts[0, :, 26:39, 24:37].all() and parts.flatten(1).any(1).all()
    assert (parts[1].all(-1) == parts[1].any(-1)).all() == lines


def test_volumes_validate_on_other_slices_and_the_users_masks_are_used(small_volume):
    full, rng = replace(small_volume, rate=1), np.random.default_rng(0)
    mask, brain = small_volume.sampling.mask, full.truth().brain
    scan = scan_from_array(full.kspace(), full.echo_times)
    examples = ScanExamples(MaskDesign(), sampling_mask=mask)
    examples.split([examples.add(scan, "one", 5, brain)])
    trained = [examples.training(rng) for _ in range(12)]
    validation = examples.validation(0, rng)
    assert not any(torch.equal(example.r2star, validation.r2star) for example in trained)
    np.testing.assert_array_equal(trained[0].problem.encoding.mask[0], mask)
    assert (validation.problem.encoding.mask[0].numpy() != mask).any()
    assert min((validation.tissue[0].numpy() != plane).mean() for plane in brain) < 0.01


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(full_scan, tmp_path, command, steps_taken):
    def line(name):
        options = ["-o", tmp_path / name, "--rate", "0.3", *TINY, "trainer.steps=14"]
        return [sys.executable, ROOT / "train.py", full_scan, *options]

    assert command("train", *line("whole")[2:])[0] == 0
    with subprocess.Popen(line("killed")) as process:
        wait_until(lambda: list(tmp_path.glob("killed/.partial/*/last.ckpt")))
        process.kill()
    steps_taken.clear()
    assert command("train", *line("killed")[2:])[0] == 0
    assert steps_taken[0] > 0 and steps_taken == list(range(steps_taken[0], 14))
    torch.testing.assert_close(parameters(tmp_path / "killed"), parameters(tmp_path / "whole"))
    logs = [log_of(tmp_path / name).tolist() for name in ("killed", "whole")]
    np.testing.assert_allclose(*logs, rtol=1e-4)


@pytest.mark.slow
def test_an_interrupted_run_is_not_resumed_under_other_echo_times(
    full_scan, tmp_path, command, steps_taken
):
    line = ["train", full_scan, "-o", tmp_path, "--rate", "0.3", *TINY, "trainer.steps=4"]
    steps_taken.interrupt_at = 2
    for times in ("5,10,15,20,25,30ms", "5,10,15,20,25,31ms"):
        status, _, errors = command(*line, "--te", times)
        assert status == 130 and "carries on" in errors
    assert len(list(tmp_path.glob(".partial/*/last.ckpt"))) == 2


@pytest.mark.slow
def test_train_takes_the_masks_that_recon_takes(full_scan, small_slice, tmp_path):
    np.save(tmp_path / "mask.npy", small_slice.sampling.mask.transpose(1, 2, 0))
    overrides = [*TINY, "trainer.steps=1"]
    path = train(
        full_scan, output=tmp_path, mask=tmp_path / "mask.npy", overrides=overrides, quiet=True
    )
    assert not reconstruct(small_slice.kspace(), small_slice.echo_times, weights=path).warnings
    with pytest.raises(InputError, match="another model"):
        train(full_scan, output=tmp_path / "next", start=path, overrides="experiment=paper")


@pytest.mark.slow
def test_two_processes_train_on_the_simulator(tmp_path):
    options = [*TINY, "trainer.steps=10", "data.size=32", "data.validation_size=6"]
    train(output=tmp_path / "one", overrides=options, quiet=True)
    line = [
        sys.executable,
        ROOT / "train.py",
        "-o",
        tmp_path / "two",
        *options,
        "trainer.devices=2",
    ]
    loopback = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(line, check=True, capture_output=True, text=True, env=loopback)
    assert result.stdout.count("before") == 1
    one, two = log_of(tmp_path / "one"), log_of(tmp_path / "two")
    assert two["val_loss"][-1] < two["val_loss"][0] == pytest.approx(one["val_loss"][0], rel=1e-3)
    assert two["lambda1"][-1] != one["lambda1"][-1], "the second process's examples had no effect"


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("trainer.step=3", "trainer.step"),
        ("+trainer.stpes=3", "trainer.steps"),
        ("trainer.steps=many", "whole number"),
        ("experiment=none", "experiment/none"),
        ("model.prior._target_=os.getcwd", "not a class"),
        ("trainer.frozen=[nothing]", "no parameter"),
        ("model.stages=2.5", "model"),
        ("loss.s0=high", "loss.s0"),
        ("trainer.momentum=1", "below 1"),
        ("seed=-1", "seed"),
        ("~trainer.steps", "steps is needed"),
        ("+data.colour=3", "no setting data.colour"),
        ("data.rate=[0.2]", "lowest,highest"),
        ("data.echoes=[1]", "two echoes"),
        ("data.validation_size=0", "positive"),
        ("trainer.frozen=[1]", "a name"),
        ("--rate=0", "positive"),
        ("--te=4,9ms", "need a scan"),
    ],
)
def test_bad_overrides_are_refused(tmp_path, refusal, override, words):
    assert words in refusal("train", "-o", tmp_path, override)
