import numpy as np
import pytest

from admm_t2star.checks.fat import check_fat, detect_fat, sample_tissue
from admm_t2star.data.findings import Findings
from tests.support import measured_data
from tests.water_fat.phantom import SIX_AT_3T, alternating, body, grid, model_at, noisy, signal


def verdicts(echoes, times, frequency=None):
    check_fat([sample_tissue(echoes)], times, frequency, findings := Findings())
    return [(finding.code, finding.level) for finding in findings]


def head(times_ms, scalp_fat, noise=0.01):
    """A brain with strong dephasing over a sinus, within a skull and a scalp."""
    model, (x, y, _) = model_at(3, times_ms), grid(96)
    radius = np.hypot(x / 0.9, y / 0.75)
    scalp = (radius > 0.86) & (radius < 1)
    gradient = 70 * np.exp(-((x - 0.4) ** 2 + y**2) / 0.06)
    echoes = signal(model, scalp_fat * scalp, 25, 40 * x) * ((radius < 0.8) + 1.5 * scalp)
    return noisy(echoes * np.sinc(np.multiply.outer(model.times, gradient)), noise), model.times


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("tesla", "times", "view"),
    [
        (3, SIX_AT_3T, np.asarray),
        (3, SIX_AT_3T, abs),
        (1.5, [1.2, 2.8, 4.4], np.conj),
        (0.55, 2 + 2.5 * np.arange(4), np.asarray),
    ],
)
def test_a_fatty_liver_warns(tesla, times, view, known):
    case = body(tesla, times, size=96, ppm=1, noise=0.01)
    frequency = case.model.frequency if known else None
    assert verdicts(view(case.echoes), case.model.times, frequency) == [("fat", "warning")]


@pytest.mark.parametrize("noise", [0.01, 0.1])
@pytest.mark.parametrize("times", [4 + 5 * np.arange(6), 2 + 3 * np.arange(4)])
def test_a_scalp_gets_a_note_and_a_bare_brain_nothing(times, noise):
    echoes, seconds = head(times, 60, noise)
    assert verdicts(echoes, seconds) == [("fat-at-the-rim", "note")]
    echoes, seconds = head(times, 0, noise)
    assert not verdicts(alternating(echoes, np.full((1, 1, 1), 0.3)), seconds)


def test_pooled_slices_count_by_their_tissue():
    model = model_at(3, SIX_AT_3T)
    fatty, lean = (
        sample_tissue(noisy(signal(model, np.full((rows, 40), fraction), 30), 0.01), 100)
        for rows, fraction in ((20, 30), (60, 0))
    )
    empty = sample_tissue(np.zeros((6, 8, 8), complex))
    assert detect_fat([fatty, empty, lean], model.times).share == pytest.approx(0.25, abs=0.02)
    assert detect_fat([empty], model.times).share == 0


@pytest.mark.parametrize("number", [12, 13, 15, 17])
def test_measured_bodies_warn_without_their_field_strength(number):
    with np.load(measured_data(f"water-fat/ismrm-{number}.npz")) as scan:
        assert verdicts(scan["images"], scan["te"]) == [("fat", "warning")]


def test_a_rim_with_more_fat_than_a_scalp_warns():
    model, (x, y, _) = model_at(3, SIX_AT_3T), grid(96)
    radius = np.hypot(x, y)
    echoes = noisy(signal(model, 80 * (radius**2 > 0.63), 30) * (radius < 1), 0.01)
    assert detect_fat([sample_tissue(echoes)], model.times).inner_share < 0.07
    assert verdicts(echoes, model.times) == [("fat", "warning")]


def test_two_tissues_in_a_voxel_are_not_fat():
    times = 0.0027 + 0.0068 * np.arange(6)
    rate = np.random.default_rng(0).uniform(60, 200, (24, 24)).repeat(2, 0).repeat(2, 1)
    t = times[:, None, None]
    assert not verdicts(noisy(np.exp(-15 * t) + 0.8 * np.exp(-rate * t) + 0j, 0.005), times)
