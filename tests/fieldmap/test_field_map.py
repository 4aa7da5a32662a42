import subprocess
import sys

import numpy as np
import pytest

from admm_t2star.fieldmap.field_map import field_without
from admm_t2star.fieldmap.odd_even import find_odd_even_phase
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.tissue import find_signal
from tests.water_fat.phantom import alternating, grid, noisy, signal


def wrapped(field, period=200):
    return (field + period / 2) % period - period / 2


def water(times_ms, field_hz, r2star=25):
    model = EchoModel.one_exponential(np.array(times_ms) / 1e3)
    return signal(model, 0 * field_hz, r2star, field_hz), model.times


def field_map(echoes, seconds):
    model = EchoModel.one_exponential(seconds)
    odd_even = find_odd_even_phase(echoes, model)
    return field_without(odd_even, echoes, model, (1, 1, 1)), odd_even


def test_a_line_unwraps_as_in_numpy():
    field = np.random.default_rng(0).uniform(-100, 100, (300, 1, 1))
    difference = unwrap_field(field, np.ones_like(field), 200) - np.unwrap(
        field, axis=0, period=200
    )
    np.testing.assert_allclose(difference, 200 * np.rint(difference[0, 0, 0] / 200), atol=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_noisy_voxels_lead_no_others_astray(seed):
    rng, (x, y, z) = np.random.default_rng(seed), grid(40, 8)
    truth = np.stack([x, y, z, x * y, x * x], -1) @ rng.uniform(-350, 350, 5)
    spoilt = rng.random(x.shape) < 0.15
    field = wrapped(truth + rng.normal(0, 8, x.shape) + spoilt * rng.uniform(0, 200, x.shape))
    found = unwrap_field(field, np.ones_like(x), 200)
    turns = np.rint((found - truth) / 200)[~spoilt]
    assert np.mean(turns == np.median(turns)) > 0.998
    assert abs(found.mean()) <= 100
    np.testing.assert_allclose(wrapped(found - field), 0, atol=1e-3)


def test_limbs_are_centred_and_a_small_island_follows_its_surroundings():
    x, y, _ = grid(60)
    left, right = (np.hypot(x / 0.8, (y - centre) / 0.3) < 1 for centre in (-0.5, 0.5))
    inside, truth = left | right | (np.hypot(x - 0.9, y - 0.5) < 0.06), 300 * x + 60 * y
    found = unwrap_field(wrapped(truth), 1.0 * inside, 200)
    np.testing.assert_allclose(found[inside], truth[inside], atol=1e-3)


def test_limbs_that_lie_a_period_apart_join_one_field():
    x, y, _ = grid(60)
    inside = np.hypot(x / 0.8, (abs(y) - 0.5) / 0.3) < 1
    truth = 40 * x + 330 * y + 30 * x * x
    found = unwrap_field(wrapped(truth), 1.0 * inside, 200)
    np.testing.assert_allclose(found[inside], truth[inside], atol=1e-3)


@pytest.mark.parametrize("times", [[4, 9], [4, 9, 14, 19, 24], [3, 7, 13, 17, 25]])
@pytest.mark.parametrize("bipolar", [False, True])
def test_the_field_is_right_beyond_one_turn(times, bipolar):
    x, y, z = grid(40, 4)
    inside, truth = np.hypot(x, y) < 0.9, 280 * x + 60 * y * y + 200 * z
    echoes, seconds = water(times, truth)
    bipolar &= len(times) > 2
    echoes = noisy(inside * alternating(echoes, bipolar * (0.3 + y)), 0.005)
    found, odd_even = field_map(echoes, seconds)
    assert abs(found - truth)[inside].max() < 1.5
    assert (odd_even is not None) == bipolar


@pytest.mark.parametrize(
    ("times", "offset"),
    [
        *((times, hz) for times in ([3, 7, 12.5], [3, 7, 12.5, 19]) for hz in (-270, 270)),
        ([3, 7, 13, 17, 25], 130),  # -370 Hz fits just as well
    ],
)
def test_uneven_echoes_tell_a_field_that_is_a_whole_period_off_centre(times, offset):
    """The shortest gap wraps at 250 Hz, and unwrapping alone would centre the field on zero."""
    x, y, _ = grid(24)
    inside, truth = np.hypot(x, y) < 0.9, offset + 60 * x
    echoes, seconds = water(times, truth)
    found, _ = field_map(noisy(inside * echoes, 0.005), seconds)
    assert abs(found - truth)[inside].max() < 1.5


def test_the_field_is_the_weighted_slope_of_the_phase():
    echoes, seconds = water([3, 7, 13, 17], np.full((5, 1, 1), 12.0), 60)
    echoes = noisy(echoes, 0.03)
    slopes = [np.polyfit(seconds, np.angle(e), 1, w=abs(e))[0] for e in echoes[..., 0, 0].T]
    found = field_map(echoes, seconds)[0].ravel()
    np.testing.assert_allclose(2 * np.pi * found, slopes, rtol=1e-4)


def test_dim_tissue_is_signal_and_air_is_not():
    x, y, _ = grid(64)
    radius = np.hypot(x, y)
    echoes, _ = water([4, 9], 50 * x)
    found = find_signal(noisy(echoes * (radius < 0.7) * (0.04 + 3 * radius**3), 0.01))
    assert found[radius < 0.7].mean() > 0.98
    assert found[radius > 0.75].mean() < 0.03


def test_one_exponential_loads_neither_scipy_nor_torch():
    code = (
        "import sys, admm_t2star.fieldmap.field_map, admm_t2star.checks.fat;"
        "print({'scipy', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
