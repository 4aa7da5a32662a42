import math
from dataclasses import replace

import pytest
import torch

from admm_t2star import (
    AdaptiveStageSchedule,
    CartesianSense,
    ScanFeatures,
    UnrolledADMM,
    load_model,
)
from admm_t2star.solvers.control.features import COLUMN
from tests.support import WEIGHTS_2, disc_problem


@torch.no_grad()
def stages_run(change, stages=10, extra=None, gaps=1, mask=None):
    """The stages run if each changes the echoes by `change(iteration)` times the prior's error."""
    taken = []

    class Features(ScanFeatures):
        def of_scan(self, problem):
            features = super().of_scan(problem)
            features[:, COLUMN["missing"]] = math.log(gaps)
            return features

    def echo_update(state, stage):
        taken.append(stage.index)
        state.memory["prior_error"] = torch.tensor([0.01])
        return state.echoes + 0.01 * change(stage.iteration)

    problem = disc_problem((8, 8))[0].to(torch.float32)
    if mask is not None:
        encoding = CartesianSense(problem.encoding.maps, mask.expand(1, 3, 8, 8))
        problem = replace(problem, encoding=encoding)
    UnrolledADMM(
        stages=stages,
        stage_schedule=AdaptiveStageSchedule(extra, line_gain=0 if mask is None else 2),
        echo_update=echo_update,
        features=Features(),
        start=lambda problem: torch.ones(1, 3, 8, 8) + 0j,
    )(problem)
    return taken


def test_a_scan_that_has_settled_skips_to_the_last_stages():
    assert stages_run(lambda iteration: 0) == [0, 1, 2, 3, 8, 9]


def test_a_nearly_full_scan_stops_where_a_sparse_one_goes_on():
    sparse, dense = (stages_run(lambda iteration: 0.1, gaps=gaps) for gaps in (1, 0.1))
    assert len(dense) == 6 < len(sparse)


def test_whole_lines_go_on_where_as_many_scattered_samples_stop():
    rows = torch.arange(8)[:, None]
    masks = rows % 2 == 0, (rows + rows.T) % 2 == 0
    lines, scattered = (stages_run(lambda iteration: 0.025, mask=mask) for mask in masks)
    assert len(scattered) == 6 and len(lines) > 10


def test_a_hard_scan_goes_on_until_it_settles_but_not_for_ever():
    assert stages_run(lambda iteration: iteration < 10) == [*range(8), 6, 7, 6, 7, 8, 9]
    assert 14 < len(stages_run(lambda iteration: 1)) < 40


@pytest.mark.parametrize(
    ("stages", "extra", "expected"),
    [(10, 0, range(10)), (10, -2, [*range(6), 8, 9]), (5, None, range(5)), (2, 4, range(2))],
)
def test_fixed_numbers_of_stages(stages, extra, expected):
    assert stages_run(lambda iteration: 1, stages, extra) == list(expected)


@torch.no_grad()
@pytest.mark.parametrize("extra", [-4, 3])
def test_run_stages_gives_one_state_for_each_stage_however_many_ran(extra):
    problem, model = disc_problem((20, 20))[0], load_model(WEIGHTS_2).double()
    model.extra_stages = extra
    outputs, solution = list(model.run_stages(problem)), model(problem)
    assert len(outputs) == 10 and len(solution.history["change"]) == 9 + extra
    torch.testing.assert_close(outputs[-1].state.echoes, solution.echoes)
