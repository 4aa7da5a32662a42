"""How an echo update gives the prior's error, and what happens if it gives none."""

import warnings

import pytest
import torch

from admm_t2star import FistaEchoUpdate, ReconstructionWarning, State, UnrolledADMM
from tests.support import disc_problem


@pytest.fixture(scope="module")
def problem():
    return disc_problem((16, 16))[0].to(torch.float32)


def measuring(state, stage):
    estimate = stage.denoise(state.echoes, 0.5, state).echoes
    return estimate + 0.5 * stage.measure_prior_error(estimate, state)


def writing_the_memory(state, stage):
    estimate = stage.denoise(state.echoes, 0.5, state).echoes
    descent = stage.data.zero_filled - stage.data.encoding.normal(estimate)
    state.memory.update(estimate=estimate, prior_error=stage.data.error_size(descent))
    return estimate + 0.5 * descent


@torch.no_grad()
def test_measuring_the_error_equals_writing_it_to_the_memory_as_in_earlier_releases(problem):
    model, found = UnrolledADMM(preset="default", stages=3, echo_update=measuring), []
    for model.echo_update in (measuring, writing_the_memory):
        solution = model(problem)
        found.append((solution.r2star, solution.uncertainty))
        for output in model.run_stages(problem):
            assert output.state.prior_error is output.state.memory["prior_error"]
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert found[0][1].isfinite().all() and State(problem.kspace).prior_error is None


@torch.no_grad()
def test_an_error_without_an_estimate_is_enough_for_the_uncertainty(problem):
    def update(state, stage):
        state.memory["prior_error"] = torch.tensor([0.02])
        return state.echoes

    solution = UnrolledADMM(preset="default", stages=3, echo_update=update)(problem)
    assert solution.uncertainty.isfinite().all()


@torch.no_grad()
def test_a_model_says_once_what_it_lacks_without_the_error(problem):
    model = UnrolledADMM(preset="default", stages=3, echo_update=FistaEchoUpdate(1))
    with warnings.catch_warnings(record=True, action="default") as said:
        assert all(model(problem).uncertainty is None for _ in range(2))
    assert [each.category for each in said] == [ReconstructionWarning]
    words = ("number of stages", "lesions", "no uncertainty", "measure_prior_error")
    assert all(word in str(said[0].message) for word in words)


@torch.no_grad()
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", ["paper", "version1"])
def test_a_model_whose_parts_need_no_error_says_nothing(problem, preset):
    UnrolledADMM(preset=preset, stages=2, echo_update=FistaEchoUpdate(1))(problem)
