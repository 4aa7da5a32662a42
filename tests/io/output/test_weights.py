import json
import sys
from contextlib import nullcontext

import pytest
import safetensors.torch
import torch

import admm_t2star as t2
from admm_t2star import InputError, load_model, save_model
from admm_t2star.io.output.weights import VERSION
from admm_t2star.solvers.presets import PRESETS
from tests.parts import Denoiser, Forgetful, Stretched
from tests.support import WEIGHTS_2, disc_problem, small_model


def rewritten(path, **changes):
    with safetensors.safe_open(WEIGHTS_2, "pt") as file:
        metadata = file.metadata()
    safetensors.torch.save_file(safetensors.torch.load_file(WEIGHTS_2), path, metadata | changes)


def flip_a_bit(path):
    content = bytearray(WEIGHTS_2.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_bytes(WEIGHTS_2.read_bytes()[:-10]), "damaged"),
        (flip_a_bit, "checksum"),
        (lambda path: torch.save({"a": torch.ones(1)}, path), "no weights file"),
        (lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not from admm"),
        (lambda path: rewritten(path, version=str(VERSION + 1)), "upgrade"),
        (lambda path: rewritten(path, model=json.dumps({"prior": {"_target_": "a.B"}})), "trust"),
    ],
)
def test_bad_files_are_refused(tmp_path, make, words):
    make(tmp_path / "weights")
    with pytest.raises(InputError, match=words):
        load_model(tmp_path / "weights")


@torch.no_grad()
def reloaded(model, path, **options):
    """Asserts that the saved model gives the same maps, and returns it."""
    needed = "|".join(options).removesuffix("_prior")
    with pytest.warns(t2.ReconstructionWarning, match=f"{needed}=") if options else nullcontext():
        save_model(model, path, overwrite=True)
    again, problem = load_model(path, **options), disc_problem()[0]
    expected, found = (vars(each(problem)) for each in (model.eval(), again))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    return again


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_comes_back(preset, tmp_path):
    assert not reloaded(small_model(preset), tmp_path / "weights").training
    with pytest.raises(InputError, match="overwrite=True"):
        save_model(small_model(preset), tmp_path / "weights")


@pytest.mark.filterwarnings("ignore:the echo update does not measure")
def test_parts_that_were_swapped_or_changed_come_back(tmp_path):
    model = small_model(echo_update=t2.FistaEchoUpdate(1), signal=Stretched())
    model.final_fit, model.uncertainty = t2.TruncatedFit(3, wavelets=(2,)), None
    model.parameter_update.air_level, model.coil_refinement.every = 0.1, 2
    again = reloaded(model, tmp_path / "weights", trusted="tests.parts.Stretched")
    assert again.coil_refinement.every == 2


def test_tied_weights_come_back_tied(tmp_path):
    model = small_model(prior=Denoiser(gain=0.3))
    prior = reloaded(model, tmp_path / "weights", trusted_prior="tests.parts.Denoiser").prior
    assert prior.second.weight is prior.first.weight


def test_a_part_that_does_not_keep_its_arguments_must_be_brought(tmp_path):
    model = small_model(prior=Forgetful(0.2))
    reloaded(model, tmp_path / "weights", prior=Forgetful(0.2))
    with pytest.raises(InputError, match=r"load_model\(path, prior="):
        load_model(tmp_path / "weights", trusted="tests.parts.Forgetful")


@pytest.mark.filterwarnings("ignore:the echo update does not measure")
def test_a_model_with_released_settings_comes_back(tmp_path):
    class Idle(torch.nn.Module):
        def forward(self, task):
            return task.start

    model = small_model("version1", equalise=False)
    model.extra_stages, model.phase_gradient = 0, False
    reloaded(model, tmp_path / "weights")
    reloaded(small_model(solver=Idle()), tmp_path / "weights", solver=Idle())


@pytest.mark.parametrize(
    "config",
    [
        {"prior": {"_target_": "stranger.Prior"}},
        {
            "final_fit": {
                "_target_": "admm_t2star.TruncatedFit",
                "wavelets": [{"_target_": "stranger.Prior"}],
            }
        },
        {"prior": {"_target_": "admm_t2star.ScanDataModule"}},
    ],
)
def test_no_class_is_imported_unasked(config, tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("class Prior: pass")
    monkeypatch.syspath_prepend(tmp_path)
    rewritten(tmp_path / "weights", model=json.dumps(config))
    with pytest.raises(InputError, match="if you trust"):
        load_model(tmp_path / "weights", trusted="stranger.Other")
    assert "stranger" not in sys.modules
