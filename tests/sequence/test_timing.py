import re

import numpy as np
import pytest

from admm_t2star import InputError, design
from admm_t2star.sequence.gradients import GAMMA, GradientLimits

TICK = 10e-6


def random_protocol(rng):
    return {
        "size": rng.integers(12, 40, 3),
        "voxel_size": rng.uniform(0.8, 4, 3),
        "rate": rng.uniform(0.5, 1),
        "readout": rng.choice(["monopolar", "bipolar"]),
        "excitation": rng.choice(["slab", "non-selective"]),
        "bandwidth": rng.uniform(100, 400),
        "max_gradient": rng.uniform(15, 80),
        "max_slew": rng.uniform(30, 200),
    }


@pytest.mark.parametrize("seed", range(12))
def test_refused_times_are_replaced_by_the_shortest_that_are_accepted(seed, shortest):
    rng = np.random.default_rng(seed)
    protocol = random_protocol(rng)
    met = shortest(**protocol, echo_times=[1e-4, 2e-4, 3e-4], repetition_time=1e-3)
    assert design(**protocol, **met).repetition_time == pytest.approx(met["repetition_time"])
    sooner = met["repetition_time"] - TICK
    assert shortest(**protocol, **met | {"repetition_time": sooner}) == {
        "repetition_time": met["repetition_time"]
    }
    for earlier in TICK * np.eye(3):
        assert shortest(**protocol, echo_times=met["echo_times"] - earlier) == {
            "echo_times": met["echo_times"]
        }


def test_echoes_that_can_be_met_keep_their_times(shortest):
    met = shortest(size=(32, 32, 32), voxel_size=2, echo_times=[0.005, 0.006, 0.02123])
    assert met["echo_times"][::2] == pytest.approx([0.005, 0.02123])
    assert 0.008 < met["echo_times"][1] < 0.01


@pytest.mark.parametrize(("size", "voxel"), [(32, 0.2), (2048, 0.4)])
def test_too_high_a_bandwidth_is_refused_with_the_highest(size, voxel):
    protocol = {"size": (size, 32, 32), "voxel_size": voxel, "echo_times": (0.02, 0.04)}
    with pytest.raises(InputError, match="highest") as refusal:
        design(**protocol, bandwidth=900)
    highest = int(re.search(r"--bandwidth (\d+)", str(refusal.value))[1])
    readout = design(**protocol, bandwidth=highest).timing.readout
    assert readout.amplitude <= 24e-3 * GAMMA and readout.dwell > 0.999e-6


@pytest.mark.parametrize("area", [0.01, 30, 240, 3000])
def test_shortest_lobe_matches_the_closed_form(area):
    gradient, slew = 24e-3 * GAMMA, 100 * GAMMA
    triangle = area < gradient**2 / slew
    ideal = 2 * (area / slew) ** 0.5 if triangle else area / gradient + gradient / slew
    assert ideal <= GradientLimits(24, 100, TICK).shortest(area) * TICK <= ideal + 2 * TICK


@pytest.mark.parametrize(
    ("first", "spacing", "echoes", "tr"), [(7.64, 5.41, 6, 40), (7.32, 8.68, 4, 38)]
)
def test_the_defaults_meet_the_times_of_the_paper(first, spacing, echoes, tr):
    """A smaller plane with the same voxels reaches as far in k-space."""
    times = 1e-3 * (first + spacing * np.arange(echoes))
    planned = design((320, 80, 70), (0.6875, 0.6875, 0.7), times, repetition_time=tr / 1e3)
    assert planned.repetition_time == tr / 1e3
