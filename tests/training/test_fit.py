import io
import sys

import lightning
import pytest
import torch

from admm_t2star import InputError, load_model, train

pytestmark = pytest.mark.usefixtures("without_plot")
BRIEF = ["model.stages=2", "model.prior.width=4", "trainer.steps=1", "data.validation_size=1"]


def test_training_in_a_slurm_job_of_several_tasks_with_output_in_cp1252(tmp_path, monkeypatch):
    job = {"NTASKS": "4", "JOB_NAME": "tune", "JOB_ID": "7", "PROCID": "0", "LOCALID": "0"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert len(load_model(train(output=tmp_path, overrides=BRIEF)).stages) == 2
    assert b"lambda1" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("device", "count", "expected"),
    [("cuda", 2, 2), ("cuda:1", 1, [1]), ("cuda:1", 2, [1, 2]), ("cuda:2", 2, None)],
)
def test_the_index_of_a_gpu_reaches_lightning(tmp_path, monkeypatch, device, count, expected):
    def trainer(accelerator, devices, **_):
        raise InterruptedError(accelerator, devices)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(lightning, "Trainer", trainer)
    overrides = [*BRIEF, f"trainer.device={device}", f"trainer.devices={count}"]
    with pytest.raises(InterruptedError if expected else InputError) as stop:
        train(output=tmp_path, overrides=overrides, quiet=True)
    assert stop.value.args == ("cuda", expected) if expected else "cuda:2" in str(stop.value)
