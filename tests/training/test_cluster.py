"""`train` under a job scheduler."""

import signal

import pytest

from admm_t2star.training.cluster import is_main_process

pytestmark = pytest.mark.usefixtures("without_plot")
BRIEF = ["model=modl", "model.stages=2", "model.prior.width=2", "data.size=24", "data.coils=[2]"]
BRIEF += ["data.echoes=[3]", "data.validation_size=1", "trainer.steps=5"]
BRIEF += ["trainer.validate_every=3"]


def test_sigterm_saves_the_step_and_the_run_carries_on_to_the_same_end(
    tmp_path, command, steps_taken, monkeypatch
):
    def append(step):  # within an epoch, and then in its last step
        list.append(steps_taken, step)
        if len(steps_taken) in (1, 3):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(steps_taken, "append", append)
    for _ in range(2):
        status, _, errors = command("train", *BRIEF, "-o", tmp_path / "stopped")
        assert status == 143 and "the same command carries on" in errors
        assert not (tmp_path / "stopped" / "weights.safetensors").exists()
    assert all(command("train", *BRIEF, "-o", tmp_path / x)[0] == 0 for x in ("stopped", "whole"))
    assert steps_taken == [*range(5)] * 2 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    logs = [(tmp_path / name / "metrics.csv").read_text() for name in ("stopped", "whole")]
    assert logs[0] == logs[1]


def test_a_further_slurm_task_writes_nothing(tmp_path, command, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    status, printed, errors = command("train", *BRIEF, "-o", tmp_path / "out")
    assert (status, printed) == (0, "") and "first task" in errors and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ("SLURM_PROCID=0 SLURM_NTASKS=4", True),
        ("SLURM_PROCID=2 SLURM_LOCALID=0", False),
        ("SLURM_PROCID=0 LOCAL_RANK=1", False),
        ("NODE_RANK=1 LOCAL_RANK=0", False),
        ("TORCHELASTIC_RUN_ID=a RANK=2 LOCAL_RANK=0", False),
        ("TORCHELASTIC_RUN_ID=a RANK=0 SLURM_PROCID=1", True),
    ],
)
def test_one_process_of_a_job_is_the_main_one(monkeypatch, environment, expected):
    for pair in environment.split():
        monkeypatch.setenv(*pair.split("="))
    assert is_main_process() == expected
