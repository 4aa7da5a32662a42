from dataclasses import replace

import pytest
import torch

from admm_t2star import ExactADMM, InputError, MixedBatch, Problem, Weights, collate, load_model
from admm_t2star.solvers.presets import PRESETS
from tests.support import (
    WEIGHTS_2,
    disc_problem,
    disc_tensors,
    radial_problem,
    random_complex,
    small_model,
    with_wrong_maps,
)

SHAPE = (16, 16)


@torch.no_grad()
def solved_alone_and_together(model, problems):
    """Asserts that each slice gets the same answer both ways, and returns those alone."""
    together, alone = model(collate(problems)), [model(problem) for problem in problems]
    for index, expected in enumerate(alone):
        found, echoes = together.select(index), expected.echoes.shape[1]
        assert not found.echoes[:, echoes:].any()
        torch.testing.assert_close(found.echoes[:, :echoes], expected.echoes)
        for name in ("r2star", "s0", "field_hz", "uncertainty"):
            torch.testing.assert_close(getattr(found, name), getattr(expected, name), msg=name)
    return alone


@pytest.mark.slow
def test_slices_that_take_different_numbers_of_stages_share_one_tensor():
    problems = [disc_problem(SHAPE, rate=rate)[0] for rate in (0.05, 0.95, 0.2)]
    assert collate(problems).kspace.shape == (3, 3, 3, *SHAPE)
    alone = solved_alone_and_together(load_model(WEIGHTS_2).double(), problems)
    assert len({len(solution.history["change"]) for solution in alone}) == 3


def test_only_the_slices_that_need_it_refit_their_maps():
    model, problem = load_model(WEIGHTS_2).double(), disc_problem(SHAPE, coils=4, noise=0.001)[0]
    hollow = problem.encoding.mask.clone()
    hollow[..., 7:10, 7] = False
    encoding = type(problem.encoding)(problem.encoding.maps, hollow)
    no_centre = replace(problem, kspace=problem.kspace * hollow[:, :, None], encoding=encoding)
    problems = [with_wrong_maps(each) for each in (no_centre, problem)]
    with torch.no_grad():
        first, *_, last = model.run_stages(collate(problems))
    changes = (last.stage.data.encoding.maps - first.stage.data.encoding.maps).abs().amax((1, 2, 3))
    assert changes[0] < 1e-9 and changes[1] > 0.01
    solved_alone_and_together(model, problems)


@pytest.mark.parametrize("preset", PRESETS)
def test_slices_of_different_scales_share_one_tensor(preset):
    one, two = disc_tensors()[0], disc_tensors(rate=0.3)[0]
    two |= {"kspace": 300 * two["kspace"], "maps": 0.3 * two["maps"]}
    problems = [Problem.from_tensors(**given) for given in (one, two)]
    assert isinstance(collate(problems), Problem)
    solved_alone_and_together(small_model(preset), problems)


def mixed_problems():
    plain = disc_problem(SHAPE)[0]
    second = 0.5 * random_complex(1, 3, 1, 1) * (torch.arange(16) < 3).expand(SHAPE)
    return [
        plain,
        disc_problem(SHAPE, coils=5)[0],
        disc_problem(SHAPE, times=(0.003, 0.006, 0.01, 0.02))[0],
        replace(plain, coil_sets=torch.cat([plain.encoding.maps, second])),
        radial_problem(),
    ]


def test_other_coils_and_echoes_and_folded_and_radial_slices_are_solved_in_turn():
    plain, *others = problems = mixed_problems()
    assert all(isinstance(collate([plain, other]), MixedBatch) for other in others)
    solved_alone_and_together(small_model(), problems)


@pytest.mark.slow
def test_exact_mode_stops_each_slice_of_a_batch_by_itself():
    problems = [disc_problem(rate=0.2, noise=0.05)[0], disc_problem(rate=1, noise=0)[0]]
    model = ExactADMM(weights=Weights(1e-4, 1e-5, 1e-5), tolerance=0.003, max_iterations=3)
    alone = solved_alone_and_together(model, problems)
    assert [solution.converged for solution in alone] == [False, True]
    assert model(collate(problems)).converged is False


def test_tuples_and_dicts_are_collated_as_a_data_loader_needs():
    problem, s0, _ = disc_problem()
    batch, extras = collate([(problem, {"s0": s0 * n, "index": n}) for n in (1, 2)])
    assert len(batch.kspace) == 2 and extras["index"].tolist() == [1, 2]
    torch.testing.assert_close(extras["s0"], torch.stack([s0, 2 * s0]))
    with pytest.raises(InputError, match="one matrix size"):
        collate([problem, disc_problem(SHAPE)[0]])
    with pytest.raises(InputError, match="at least one"):
        collate([])
