"""A first echo that is opposed-phase must not pass for air."""

import pytest
import torch

import admm_t2star as t2
from admm_t2star.io.output.model_config import describe_model
from admm_t2star.solvers.control.features import feature
from admm_t2star.training.config import compose_config
from admm_t2star.training.start import starting_point

# Water and fat almost cancel at first, and are in phase at the second echo.
ECHOES = torch.tensor([0.02, 1.0, 0.3]).view(1, 3, 1, 1).expand(1, 3, 16, 16) + 0j


@pytest.mark.parametrize(("count", "level", "decay"), [(1, 0.02, 1.0), (3, 1.0, 0.3)])
def test_brightness_and_decay_follow_the_brightest_echo(count, level, decay):
    features = t2.ScanFeatures(bright_echoes=count)(torch.zeros(1, 8), t2.State(ECHOES))
    assert feature(features, "decay").item() == pytest.approx(decay, rel=1e-2)
    update = t2.FloorCorrectedParameterUpdate(bright_echoes=count)
    assert update.brightness(ECHOES).mean().item() == pytest.approx(level)

    prior, seen = t2.PhaseCoherentPrior(steered=True, bright_echoes=count), []
    prior.refiner.register_forward_pre_hook(lambda _, given: seen.append(given[0][:, -2]))
    times, threshold = torch.tensor([1e-3, 2e-3, 3e-3]), torch.ones(1, 1, 1, 1)
    given = {"correction": 0 * ECHOES, "features": features, "memory": None, "stage": 0}
    prior(ECHOES, t2.PriorContext(echo_times=times, threshold=threshold, **given))
    brightness = (2 * seen[0].atanh()).exp()  # the refiner reads tanh of half its logarithm
    assert brightness.mean().item() == pytest.approx(level, abs=0.1)


def test_the_second_phase_of_the_weights_keeps_the_model_of_the_first(tmp_path):
    first = starting_point(compose_config(["experiment=shipped"]), None).model
    t2.save_model(first, path := tmp_path / "first.safetensors")
    second = starting_point(compose_config(["experiment=intervals"]), path).model
    assert all(map(torch.equal, first.parameters(), second.parameters()))
    config = describe_model(second)
    for part in ("prior", "features", "parameter_update", "final_fit"):
        assert config[part]["bright_echoes"] == 3
    assert config["final_fit"] == describe_model(t2.load_model())["final_fit"] | {
        "bright_echoes": 3
    }
