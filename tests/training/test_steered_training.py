"""Training what a steered model adds, and the examples that it learns from."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from admm_t2star import InputError, load_model, reconstruct, train
from admm_t2star.io.output.weights import load_weights, save_weights
from admm_t2star.training.config import compose_config
from admm_t2star.training.simulator import Simulator
from admm_t2star.training.simulator.masks import random_mask
from admm_t2star.training.start import starting_point
from tests.support import UNSTEERED, relative_error

IDLE = ["trainer.steps=1", "trainer.learning_rate=1e-9", "trainer.network_learning_rate=1e-9"]


def test_weights_of_version_1_train_on_as_they_are(small_slice, tmp_path):
    full = replace(small_slice, rate=1).kspace()
    options = {"output": tmp_path, "rate": 0.3, "overrides": IDLE, "quiet": True}
    path = train(full, small_slice.echo_times, start=UNSTEERED, **options)
    assert not load_model(path).steered
    torch.testing.assert_close(load_model(path).state_dict(), load_model(UNSTEERED).state_dict())


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_an_upgrade_keeps_what_version_1_learned(small_slice):
    truth, kspace = small_slice.truth(), small_slice.kspace()

    def error(model):
        r2star = reconstruct(kspace, small_slice.echo_times, weights=model).r2star
        return relative_error(r2star, truth.r2star, truth.brain)

    config = compose_config(["experiment=shipped"])
    upgraded, untrained = (starting_point(config, start).model for start in (UNSTEERED, None))
    assert upgraded.steered
    old = load_model(UNSTEERED).prior.refiner
    torch.testing.assert_close(upgraded.prior.refiner.bottom.kernel, old.bottom.kernel)
    assert error(upgraded) < 0.95 * error(untrained)
    with pytest.raises(InputError, match="same prior and stages"):
        starting_point(compose_config(["upgrade=true", "model.stages=4"]), UNSTEERED)


def test_training_recalibrates_the_uncertainty(small_slice, tmp_path):
    narrow = load_weights()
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


def test_the_simulator_draws_hard_scans_and_its_references_explain_them():
    simulator = Simulator(**compose_config(["data.size=32"])["data"])
    examples = [simulator.training(np.random.default_rng(seed)) for seed in range(40)]
    rates = [example.reference.r2star[example.tissue].median() for example in examples]
    trains = [
        example.problem.echo_times[-1] - example.problem.echo_times[0] for example in examples
    ]
    spans = torch.stack(rates) * torch.stack(trains)
    assert min(rates) < 20 and max(rates) > 100 and spans.min() < 0.6 and spans.max() > 3.5
    for example in examples:
        problem = example.problem
        misfit = problem.encoding.forward(example.reference.echoes) - problem.kspace
        noise = problem.noise * (problem.encoding.mask.sum() * problem.kspace.shape[2]).sqrt()
        assert misfit.norm() < 2 * noise + 0.15 * problem.kspace.norm()


def test_the_simulator_plays_scanners_masks_too():
    rng = np.random.default_rng(0)
    masks = [random_mask((2, 32, 32), (0.08, 0.5), 16, 8, rng)[0] for _ in range(150)]
    lattices = [mask for mask in masks if (mask == np.roll(mask, (4, 4), (0, 1))).all()]
    assert any(0 < mask.mean() <= 0.5 for mask in lattices), "regular, with no full centre"
    assert any(not mask[:4].any() and mask[-4:].any() for mask in masks), "partial Fourier"
    assert any(mask.mean() > 0.7 for mask in masks)
