import numpy as np
import torch

from admm_t2star import SimulatedExamples
from admm_t2star.training.config import compose_config, instantiate
from admm_t2star.training.simulator.masks import random_mask


def test_the_simulator_draws_hard_scans_and_its_references_explain_them():
    simulator = instantiate(compose_config(["data.size=32"])["data"]).source
    examples = [simulator.training(np.random.default_rng(seed)) for seed in range(40)]
    rates = [example.reference.r2star[example.tissue].median() for example in examples]
    trains = [
        example.problem.echo_times[-1] - example.problem.echo_times[0] for example in examples
    ]
    spans = torch.stack(rates) * torch.stack(trains)
    assert min(rates) < 20 and max(rates) > 100 and spans.min() < 0.6 and spans.max() > 3.5
    for example in examples:
        problem = example.problem
        residual = problem.encoding.forward(example.reference.echoes) - problem.kspace
        noise = problem.noise * (problem.encoding.mask.sum() * problem.kspace.shape[2]).sqrt()
        assert residual.norm() < 2 * noise + 0.15 * problem.kspace.norm()


def test_the_simulator_plays_scanners_masks_too():
    rng = np.random.default_rng(0)
    masks = [random_mask((2, 32, 32), (0.08, 0.5), 16, 8, rng)[0] for _ in range(150)]
    lattices = [mask for mask in masks if (mask == np.roll(mask, (4, 4), (0, 1))).all()]
    assert any(0 < mask.mean() <= 0.5 for mask in lattices), "regular, with no full centre"
    assert any(not mask[:4].any() and mask[-4:].any() for mask in masks), "partial Fourier"
    assert any(mask.mean() > 0.7 for mask in masks)


def test_the_share_of_whole_lines_is_as_asked():
    rng = np.random.default_rng(0)
    masks = [random_mask((2, 32, 32), (0.08, 0.5), 16, 8, rng, lines=1)[0] for _ in range(30)]
    for mask in masks:  # partial Fourier or an ellipse may cut the lines short
        assert min(len(np.unique(x[12:20, 12:20], axis=1).T) for x in (mask, mask.T)) == 1
    assert min(mask.mean() for mask in masks) < 0.4


def test_water_and_fat_cancel_in_the_first_of_opposed_echoes():
    def share_that_rises(**settings):
        quiet = {"grain": (1e-4, 1e-4), "fat": 0, "echoes": [2], "coils": [4]}
        examples = SimulatedExamples(32, 6, **quiet, **settings)
        pairs = torch.cat([example.reference.echoes.abs() for example in examples])
        return ((pairs[:, 1] > 2 * pairs[:, 0]) & (pairs[:, 1] > 0.5)).float().mean()

    assert share_that_rises(opposed=1) > 0.01 > 10 * share_that_rises()


def test_whole_heads_lie_within_their_matrix_at_a_tenth_of_the_samples():
    examples = list(SimulatedExamples(64, 5, whole_heads=1, echoes=[3], coils=[8]))
    assert 0.07 < np.median([example.problem.encoding.sampling_rate for example in examples]) < 0.14
    for example in examples:
        assert not example.tissue[0, ::63].any() and not example.tissue[0, :, ::63].any()
