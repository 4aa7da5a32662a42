"""What Hydra's users expect of `train`."""

import shutil

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from admm_t2star import ConvolutionalPrior, Simulation, load_model

pytestmark = pytest.mark.usefixtures("without_plot")
SCAN = Simulation(shape=(28, 28), echo_times=(0.005, 0.012, 0.022), coils=3, rate=1, calibration=8)
BRIEF = ["--rate=0.4", "sampling.calibration=8", "trainer.steps=2", "trainer.validate_every=1"]
# Groups as they were written for release bb95862, which had no `_target_` but the prior's.
RELEASED_GROUPS = {
    "model": "{stages: 2, iterations: 1, prior: {_target_: tests.parts.Forgetful, strength: 0.1}}",
    "data": "{max_slices: 2}",
    "loss": "{r2star: 1.0, s0: 0.0, echoes: 0.0, lesions: 0.0, microbleeds: 0.0}",
    "trainer": """{steps: 9, validate_every: 9, learning_rate: 0.02, network_learning_rate: 0.003,
        warmup: 0, momentum: 0.9, frozen: [rho], checkpointing: true, phase_gradient: false,
        device: cpu, devices: 1}""",
}


@pytest.fixture
def scan(save_scan):
    return save_scan(SCAN)


def test_cfg_job_prints_the_config_and_trains_nothing(command, tmp_path):
    line = ["train", "-o", tmp_path / "out", "--cfg", "job", "trainer.learning_rate=0.5"]
    status, printed, _ = command(*line, "+trainer.max_time=00:01:00:00")
    config = OmegaConf.create(printed)
    assert status == 0 and not (tmp_path / "out").exists()
    assert config.optimizer.learning_rate == 0.5 and config.trainer.max_time == "00:01:00:00"


@pytest.mark.slow
def test_an_interrupted_sweep_carries_on_but_another_sweep_does_not(
    scan, command, refusal, tmp_path, steps_taken, monkeypatch
):
    def line(stages):
        return ["train", scan, "-o", tmp_path / "out", "-m", *BRIEF, f"model.stages={stages}"]

    def append(step):  # Ctrl-C comes before the second step of the second run
        list.append(steps_taken, step)
        steps_taken.interrupt_at = 1 if len(steps_taken) == 3 else None

    monkeypatch.setattr(steps_taken, "append", append)
    assert command(*line("2,3"))[0] == 130
    steps_taken.interrupt_at = None
    assert "--overwrite" in refusal(*line("4,3"))
    assert command(*line("2,3"))[0] == 0 and steps_taken == [0, 1, 0, 1]
    runs = sorted((tmp_path / "out").iterdir())
    assert [len(load_model(run / "weights.safetensors").stages) for run in runs] == [2, 3]


def test_groups_that_were_written_for_the_release_still_work(scan, command, tmp_path):
    for group, text in RELEASED_GROUPS.items():
        (tmp_path / group).mkdir()
        (tmp_path / group / "mine.yaml").write_text(text)
    groups = [f"{group}=mine" for group in RELEASED_GROUPS]
    assert command("train", scan, "-o", tmp_path, "--config-dir", tmp_path, *BRIEF, *groups)[0] == 0
    model = load_model(tmp_path / "weights.safetensors", trusted_prior="tests.parts.Forgetful")
    assert model.prior.factor == 0.9 and model.summary().startswith("2 stages of 1 cg steps")
    log = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)
    assert np.ptp(log["rho"]) == 0 < np.ptp(log["lambda3"])


def test_modl_on_batches_from_a_folder_with_a_callback_and_tensorboard(scan, command, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    (tmp_path / "scans").mkdir()
    for name in ("a.npz", "b.npz", ".hidden.npz", "notes.txt"):
        shutil.copy(scan, tmp_path / "scans" / name)
    choices = "model=modl model.stages=2 data.batch_size=2 optimizer=adam logger=tensorboard"
    choices += " +trainer.accumulate_grad_batches=2"
    choices += " +callbacks.own._target_=lightning.pytorch.callbacks.ModelCheckpoint"
    out = tmp_path / "out"
    status, printed, _ = command("train", tmp_path / "scans", "-o", out, *BRIEF, *choices.split())
    assert status == 0 and "1 slice(s), validated on 1 other slice(s)" in printed
    assert isinstance(load_model(out / "weights.safetensors").prior, ConvolutionalPrior)
    assert torch.load(next(out.glob("checkpoints/*.ckpt")))["global_step"] == 2
    log = np.genfromtxt(out / "metrics.csv", delimiter=",", names=True)
    assert (
        log["step"].tolist() == [0, 1, 1, 2, 2] and log["rho"][0] != log["rho"][1] == log["rho"][2]
    )
    shown = (
        events.EventAccumulator(str(next(out.glob("tensorboard/*")))).Reload().Scalars("val_loss")
    )
    np.testing.assert_allclose(
        [(x.step, x.value) for x in shown], log[["step", "val_loss"]][::2].tolist()
    )


@pytest.mark.slow
def test_a_learned_mask_is_written_and_resumes_to_the_same_result(
    scan, command, tmp_path, steps_taken
):
    def run(name):
        return command(
            "train", scan, "-o", tmp_path / name, *BRIEF, "model.stages=2", "sampler=learned"
        )[0]

    steps_taken.interrupt_at = 1
    assert run("stopped") == 130
    steps_taken.interrupt_at = None
    assert run("stopped") == run("whole") == 0 and steps_taken == [0, 1, 0, 1]
    logs = [(tmp_path / name / "metrics.csv").read_text() for name in ("stopped", "whole")]
    assert logs[0] == logs[1]
    mask = np.load(tmp_path / "whole" / "mask.npy")
    assert mask.shape == (3, 28, 28) and mask.mean() == pytest.approx(0.4, abs=0.03)
