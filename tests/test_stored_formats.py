"""Files as each version of each format wrote them. Add to tests/stored; never rewrite it."""

import numpy as np
import pytest

from admm_t2star import load_model, reconstruct
from admm_t2star.pipeline.recon.partial import FinishedSlices
from tests.support import STORED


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


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_weights_of_version_2_give_the_maps_they_gave():
    maps = reconstruct(STORED / "scan.npz", weights=STORED / "weights-2.safetensors")
    with np.load(STORED / "weights-2-maps.npz") as stored:
        tissue = stored["s0"] > 0.4 * stored["s0"].max()
        assert tissue.mean() > 0.1
        for name in ("r2star", "s0", "uncertainty"):
            np.testing.assert_allclose(getattr(maps, name)[tissue], stored[name][tissue], 0.01)


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
@pytest.mark.parametrize(
    ("scan", "weights", "expected"),
    [
        ("folded-scan", "weights-2", "weights-2-folded-maps"),
        ("scan", "weights-3", "weights-3-maps"),
        ("scan", "weights-4", "weights-4-maps"),
    ],
)
def test_weights_give_their_stored_maps_in_as_many_stages(scan, weights, expected):
    maps = reconstruct(STORED / f"{scan}.npz", weights=STORED / f"{weights}.safetensors")
    with np.load(STORED / f"{expected}.npz") as stored:
        tissue = stored["s0"] > 0.4 * stored["s0"].max()
        assert tissue.mean() > 0.1 and len(maps.history["change"]) + 1 == stored["stages"]
        for name in ("r2star", "s0", "uncertainty"):
            np.testing.assert_allclose(getattr(maps, name)[tissue], stored[name][tissue], 0.01)
