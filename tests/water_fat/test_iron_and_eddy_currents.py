"""What passes for fat: noise under iron, and an error in the phase of the first echo."""

import numpy as np
import pytest

from admm_t2star.water_fat.precession import find_precession
from admm_t2star.water_fat.volume import separate
from tests.water_fat.phantom import alternating, grid, model_at, noisy, signal

X, Y, _ = grid(48)
RADIUS = np.hypot(X, Y)
LIVER = RADIUS < 0.55
LOW_FIELD, HIGH_FIELD = model_at(1.5, 1.3 + 2 * np.arange(6)), model_at(3, 1.1 + np.arange(5))


def abdomen(model, fat, r2star, around=3, lead=0.0):
    """A liver within other tissue and a rim of fat, which leads water by `lead` radians."""
    share = np.where(LIVER, fat, np.where(RADIUS > 0.85, 90, around)) / 100
    rates, field = np.where(LIVER, r2star, 30), 50 * Y - 30 * X * X
    water, lipid = (signal(model, percent + 0 * X, rates, field) for percent in (0, 100))
    return (RADIUS < 0.98) * ((1 - share) * water + share * np.exp(1j * lead) * lipid)


@pytest.mark.parametrize(("fat", "around", "lead"), [(0, 3, 0), (0, 40, 0.4), (20, 40, 0.4)])
def test_iron_neither_adds_fat_nor_sets_the_phases_apart(fat, around, lead):
    maps = separate(noisy(abdomen(LOW_FIELD, fat, 600, around, lead), 0.02), LOW_FIELD, sign=1)
    assert np.median(maps.fat_fraction[LIVER]) == pytest.approx(fat, abs=1.8)
    assert np.median(maps.r2star[LIVER]) == pytest.approx(600, rel=0.03)
    assert (maps.fat_lead or 0) == pytest.approx(lead, abs=0.03)


@pytest.mark.parametrize(("model", "theta"), [(LOW_FIELD, 0 * X), (HIGH_FIELD, 0.2 + 0.5 * Y)])
def test_the_first_echos_error_is_told_from_an_odd_even_phase(model, theta):
    error, echoes = -0.2 + 0.1 * X, alternating(abdomen(model, 4, 40), theta)
    echoes[0] *= np.exp(1j * error)
    maps = separate(noisy(echoes.conj(), 0.01), model)
    found = maps.precession.phase_errors(X.shape)
    assert abs(np.stack(found) - [theta, error])[:, LIVER].max() < 0.015
    assert (maps.precession.sign, bool(maps.precession.odd_even)) == (-1, theta.any())
    assert maps.fat_fraction[LIVER].mean() == pytest.approx(4, abs=0.3)


def test_fat_that_leads_water_is_no_error_of_the_first_echo():
    """Under one phase, this liver fits better when it is swapped and its first echo is turned."""
    model = model_at(1.5, 1.2 + 1.6 * np.arange(4))
    echoes = noisy(abdomen(model, 30, 35, lead=0.4), 0.014)
    assert find_precession(echoes, model).first_echo is None
