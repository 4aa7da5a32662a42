import json

import numpy as np
import pytest
import torch

from admm_t2star import UnrolledADMM, load_model, reconstruct
from admm_t2star.pipeline.recon.method import choose_device
from tests.parts import Denoiser
from tests.support import STORED

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
SCAN = STORED / "scan.npz"


def test_dropout_is_off_and_the_callers_model_stays_as_it_is():
    model = UnrolledADMM(Denoiser(), stages=2).double()
    first, second = (reconstruct(SCAN, weights=model).r2star for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert model.training and model.prior.first.weight.dtype == torch.float64


def test_lambda_can_be_turned_off_but_rho_cannot(command, refusal, tmp_path):
    model = load_model()
    model.set_weights(lam=0)
    off, expected, on = (reconstruct(SCAN, weights=x).r2star for x in ({"lam": 0}, model, None))
    assert np.array_equal(off, expected) and not np.allclose(off, on)
    line = ["recon", SCAN, "-o", tmp_path, "--method", "joint", "--tolerance", 0.01]
    assert "rho is 0" in refusal(*line, "--rho", 0)
    assert command(*line, "--lambda", 0)[0] == 0
    assert json.loads(next(tmp_path.glob("*R2starmap.json")).read_text())["Weights"]["lam"] == 0


def test_a_gpu_that_is_not_there_is_refused(refusal, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert "end at cuda:1" in refusal("recon", SCAN, "-o", tmp_path, "--device", "cuda:7")
    assert choose_device("cuda:1") == "cuda:1"
