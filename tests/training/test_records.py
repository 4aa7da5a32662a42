import shutil

import numpy as np
import pytest
import torch

from admm_t2star import InputError, ReconstructionWarning, train
from admm_t2star.training import api
from admm_t2star.training.records import resumable
from tests.support import STORED

pytestmark = pytest.mark.usefixtures("without_plot")
PAPER = ["experiment=paper", "model.stages=2", "model.iterations=1", "trainer.validate_every=1"]


@pytest.mark.parametrize(
    ("version", "peak", "device"),
    [(1, 0.5, "cuda:0"), (1, 0.5, "cpu"), (2, 0.7, "cpu"), (2, 0.7, "cuda:0")],
)
def test_a_stored_checkpoint_resumes(version, peak, device, tmp_path, monkeypatch, steps_taken):
    work = tmp_path / "run"
    if version == 1:
        work.mkdir()
        shutil.copy(STORED / "last.ckpt", work)
    else:
        shutil.copytree(STORED / "checkpoint-2", work)
    if device != "cpu":
        checkpoint = torch.load(work / "last.ckpt")
        with monkeypatch.context() as patch:
            patch.setattr(torch.serialization, "location_tag", lambda storage: device)
            torch.save(checkpoint, work / "last.ckpt")
        assert device.encode() in (work / "last.ckpt").read_bytes()
    monkeypatch.setattr(api, "run_folder", lambda *_: work)
    overrides = [*PAPER, "trainer.steps=2", "trainer.learning_rate=1e-9"]
    with pytest.warns(ReconstructionWarning, match="did not see the centre"):
        train(STORED / "scan.npz", output=tmp_path, self_supervised=True, overrides=overrides)
    log = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)
    assert steps_taken == [1] and log["step"].tolist() == [0, 1, 1, 2, 2]
    assert abs(log["lambda1"][1] / log["lambda1"][0] - 1) > 0.1
    # The stored learning rate is halfway through a decay from 1.25 times its peak.
    assert steps_taken.learning_rate == pytest.approx(peak * 0.625, rel=0.02)


def test_a_damaged_checkpoint_and_a_later_one_are_refused(tmp_path):
    path = tmp_path / "last.ckpt"
    path.write_bytes((STORED / "last.ckpt").read_bytes()[:-100])
    with pytest.raises(InputError, match="delete it"):
        resumable(path, 2, 0)
    torch.save({"admm_t2star": {"version": 99}}, path)
    with pytest.raises(InputError, match="upgrade"):
        resumable(path, 2, 0)
