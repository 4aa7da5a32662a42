"""Training on from stored weights."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from admm_t2star import InputError, RobustSplitUpdate, load_model, reconstruct, train
from admm_t2star.io.output.weights import load_weights, save_weights
from admm_t2star.training.config import compose_config
from admm_t2star.training.start import starting_point
from tests.support import WEIGHTS_1, WEIGHTS_2, relative_error

pytestmark = pytest.mark.usefixtures("without_plot")
IDLE = ["trainer.steps=1", "trainer.learning_rate=1e-9", "trainer.network_learning_rate=1e-9"]


@pytest.mark.slow
def test_weights_of_version_1_train_on_as_they_are(small_slice, tmp_path):
    full = replace(small_slice, rate=1).kspace()
    options = {"output": tmp_path, "rate": 0.3, "overrides": IDLE, "quiet": True}
    path = train(full, small_slice.echo_times, start=WEIGHTS_1, **options)
    assert not load_model(path).steered
    torch.testing.assert_close(load_model(path).state_dict(), load_model(WEIGHTS_1).state_dict())


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_an_upgrade_keeps_what_version_1_learned(small_slice):
    truth, kspace = small_slice.truth(), small_slice.kspace()

    def error(model):
        r2star = reconstruct(kspace, small_slice.echo_times, weights=model).r2star
        return relative_error(r2star, truth.r2star, truth.brain)

    config = compose_config(["upgrade=true", "pretrained=false"])
    upgraded, untrained = (starting_point(config, start).model for start in (WEIGHTS_1, None))
    assert upgraded.steered
    old = load_model(WEIGHTS_1).prior.refiner
    torch.testing.assert_close(upgraded.prior.refiner.bottom.kernel, old.bottom.kernel)
    assert error(upgraded) < 0.95 * error(untrained)
    with pytest.raises(InputError, match="same prior and stages"):
        starting_point(compose_config(["upgrade=true", "model.stages=4"]), WEIGHTS_1)


@pytest.mark.slow
def test_training_recalibrates_the_uncertainty(small_slice, tmp_path):
    narrow = load_weights(WEIGHTS_2)
    narrow.model.uncertainty.value.data -= 1.5
    save_weights(tmp_path / "narrow.safetensors", narrow)
    full, times, brain = (
        replace(small_slice, rate=1).kspace(),
        small_slice.echo_times,
        small_slice.truth().brain,
    )
    options = {"rate": 0.3, "tissue_mask": brain, "overrides": IDLE, "quiet": True}
    path = train(full, times, output=tmp_path, start=tmp_path / "narrow.safetensors", **options)
    reference = reconstruct(full, times).r2star

    def coverage(weights):
        maps = reconstruct(small_slice.kspace(), times, weights=weights)
        return np.mean((abs(maps.r2star - reference) <= maps.uncertainty)[brain])

    assert coverage(narrow.model) < 0.6 and 0.82 < coverage(path) < 0.96


def test_an_upgrade_keeps_all_that_version_2_learned():
    upgraded = starting_point(compose_config(["upgrade=true"]), WEIGHTS_2).model
    assert isinstance(upgraded.split_update, RobustSplitUpdate)
    found, old = upgraded.state_dict(), load_model(WEIGHTS_2).state_dict()
    inputs = found.pop("uncertainty.near.weight")
    assert (
        torch.equal(inputs[:, :8], old.pop("uncertainty.near.weight")) and not inputs[:, 8:].any()
    )
    torch.testing.assert_close({name: found[name] for name in old}, old)


def test_a_copy_of_the_released_config_starts_from_the_shipped_weights():
    weights = {"lambda1": 0.01, "lambda2": 0.015, "lambda3": 0.01, "lam": 0.25, "rho": 0.85}
    config = compose_config(
        ["~model.preset", *(f"model.weights.{k}={x}" for k, x in weights.items())]
    )
    found = starting_point(config, None).model
    torch.testing.assert_close(found.state_dict(), load_model().state_dict())
