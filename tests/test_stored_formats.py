"""Files as each version of each format wrote them. Add to tests/stored; never rewrite it."""

import shutil

import numpy as np
import pytest

from admm_t2star import load_model, reconstruct, train
from admm_t2star.pipeline.partial import FinishedSlices
from admm_t2star.training import api
from tests.support import STORED

PAPER = ["experiment=paper", "model.stages=2", "model.iterations=1", "trainer.validate_every=1"]


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_stored_weights_and_scan_give_the_stored_slice():
    model = load_model(STORED / "weights.safetensors")
    maps = reconstruct(STORED / "scan.npz", weights=model)
    stored = FinishedSlices(STORED).load(0).images
    tissue = stored["s0"] > 0.5
    assert tissue.mean() > 0.2
    np.testing.assert_allclose(maps.r2star[tissue], stored["r2star"][tissue], rtol=0.01, atol=0.1)


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_the_weights_shipped_as_version_1_give_the_maps_they_gave():
    maps = reconstruct(STORED / "scan.npz", weights=STORED / "shipped-1.safetensors")
    with np.load(STORED / "shipped-1-maps.npz") as stored:
        tissue = stored["s0"] > 0.4 * stored["s0"].max()
        assert tissue.mean() > 0.1 and maps.uncertainty is None
        for name in ("r2star", "s0"):
            np.testing.assert_allclose(getattr(maps, name)[tissue], stored[name][tissue], 2e-3)


def test_a_stored_checkpoint_resumes(tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    shutil.copy(STORED / "last.ckpt", tmp_path / "run")
    monkeypatch.setattr(api, "run_folder", lambda *_: tmp_path / "run")
    overrides = [*PAPER, "trainer.steps=2", "trainer.learning_rate=1e-9"]
    train(
        STORED / "scan.npz", output=tmp_path, self_supervised=True, overrides=overrides, quiet=True
    )
    log = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)
    assert log["step"].tolist() == [0, 1, 1, 2, 2]
    assert abs(log["lambda1"][1] / log["lambda1"][0] - 1) > 0.1


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_weights_of_version_2_give_the_maps_they_gave():
    maps = reconstruct(STORED / "scan.npz", weights=STORED / "weights-2.safetensors")
    with np.load(STORED / "weights-2-maps.npz") as stored:
        tissue = stored["s0"] > 0.4 * stored["s0"].max()
        assert tissue.mean() > 0.1
        for name in ("r2star", "s0", "uncertainty"):
            np.testing.assert_allclose(getattr(maps, name)[tissue], stored[name][tissue], 0.01)
