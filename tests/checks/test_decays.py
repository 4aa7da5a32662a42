"""An echo at another gain, fat and a wrong order must each be given their own name."""

import numpy as np
import pytest

from admm_t2star.checks.decays import check_decays, find_gain
from admm_t2star.checks.fat import sample_tissue
from admm_t2star.data.findings import Findings
from tests.water_fat.phantom import model_at, noisy, signal

SIX = 0.003 + 0.005 * np.arange(6)


def lean(times=SIX, noise=0.01):
    """Magnitudes `(echo, 48, 48)` of tissue with a tenth of a fast compartment, as in myelin."""
    rate = np.random.default_rng(0).uniform(15, 45, (24, 24)).repeat(2, 0).repeat(2, 1)
    t = times[:, None, None]
    return abs(noisy(0.9 * np.exp(-rate * t) + 0.1 * np.exp(-100 * t) + 0j, noise))


def verdicts(echoes, times, frequency=None, earlier=()):
    findings = Findings()
    for code in earlier:
        findings.warn(code, "seen before")
    check_decays([sample_tissue(echoes)], times, frequency, findings)
    return {each.code: each.evidence for each in findings}


@pytest.mark.parametrize("count", [4, 6])
@pytest.mark.parametrize("echo", [0, 1, -1])
@pytest.mark.parametrize("factor", [0.8, 1.15, 1.3])
def test_a_gain_is_found_and_not_taken_for_fat(count, echo, factor):
    echoes, times = lean()[:count], SIX[:count]
    echoes[echo] *= factor
    gain = find_gain(echoes.reshape(count, -1), times)
    assert gain.echo == echo % count and gain.factor == pytest.approx(factor, rel=0.03)
    found = verdicts(echoes, times, earlier=["rising-echo", "poor-fit"])
    assert list(found) == ["echo-gain"] and f"echo {gain.echo + 1} is" in found["echo-gain"]


def test_three_echoes_cannot_tell_which_has_the_gain():
    echoes = lean()[:3] * np.array([1.3, 1, 1])[:, None, None]
    assert "the first echo, the second or the third" in verdicts(echoes, SIX[:3])["echo-gain"]


@pytest.mark.parametrize("count", [3, 4, 6])
@pytest.mark.parametrize(
    "bend",
    [
        lambda echoes: echoes,
        lambda echoes: echoes * np.sinc(22 * SIX)[:, None, None],
        lambda echoes: np.hypot(echoes, 0.5),
        lambda echoes: np.hypot(echoes * np.exp(-500 * (SIX - SIX[0]))[:, None, None], 0.2),
    ],
    ids=["plain", "dephased", "noise floor", "iron over a noise floor"],
)
def test_a_smooth_bend_is_no_gain(count, bend):
    assert find_gain(bend(lean())[:count].reshape(count, -1), SIX[:count]) is None


@pytest.mark.parametrize("count", [2, 3, 6])
def test_opposed_and_in_phase_echoes_are_fat_at_a_known_field_strength(count):
    model = model_at(1.5, 2.3 * np.arange(1, count + 1))
    echoes = abs(noisy(signal(model, np.full((40, 40), 20), 30), 0.01))
    found = verdicts(echoes, model.times, model.frequency, ["rising-echo", "no-decay"])
    assert list(found) == ["fat"]


@pytest.mark.parametrize("order", [[1, 0, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0]])
def test_a_wrong_order_is_not_blamed_on_fat(order):
    model = model_at(1.5, 2.3 * np.arange(1, 7))
    assert "rising-echo" in verdicts(lean()[order], model.times, model.frequency, ["rising-echo"])
