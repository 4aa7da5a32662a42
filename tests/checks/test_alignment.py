import numpy as np
import pytest
from scipy import ndimage

from admm_t2star.checks.alignment import check_echoes_align, check_weightings_align
from admm_t2star.data.findings import Findings
from tests.checks.measured import MEASURED, measured_echoes

_RNG = np.random.default_rng(0)
_X, _Y, _Z = np.meshgrid(*(np.linspace(-1, 1, n) for n in (96, 80, 6)), indexing="ij")
BODY = _X**2 + _Y**2 < 0.7
KIND = ndimage.gaussian_filter(_RNG.normal(size=BODY.shape), (3, 3, 0.7)) > 0


def image(one, other):
    """Two kinds of tissue, with these signals."""
    noise = _RNG.normal(0, 0.02, (*BODY.shape, 2)) @ [1, 1j]
    return abs(BODY * np.where(KIND, one, other) + noise).astype(np.float32)


ECHOES = np.array([image(np.exp(-0.1 * n), 1.4 * np.exp(-0.45 * n)) for n in range(5)])


def checked(echoes):
    findings = Findings()
    check_echoes_align(echoes, findings)
    return findings


def test_contrast_that_turns_over_is_no_movement():
    assert not checked(ECHOES)


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda echo: np.roll(echo, 1, 0), "about 1 voxel"),
        (lambda echo: np.roll(echo, (3, -4), (0, 1)), "about 5 voxel"),
        (lambda echo: np.roll(echo, 2, 2), "about 2 voxel"),
        (lambda echo: ndimage.rotate(echo, 5, reshape=False, order=1), ""),
    ],
)
def test_the_echo_that_moved_is_named(move, words):
    (finding,) = checked(np.array([*ECHOES[:3], move(ECHOES[3]), ECHOES[4]]))
    assert finding.code == "echo-moved" and "3 and 4, 4 and 5" in finding.evidence
    assert words in finding.evidence


@pytest.mark.parametrize(("shift", "code"), [(1, "odd-even-shift"), (4, "echo-moved")])
def test_a_bipolar_readout_gets_a_note(shift, code):
    echoes = np.array([np.roll(image(1, 0.5), shift * (n % 2), 0) for n in range(4)])
    assert [finding.code for finding in checked(echoes)] == [code]


def test_only_the_weighting_that_moved_is_named():
    findings, moved = Findings(), np.roll(image(0.3, 0.6), 3, 1)
    check_weightings_align({"PDw": image(1, 0.7), "T1w": image(0.5, 1), "MTw": moved}, findings)
    (finding,) = findings
    assert "PDw and MTw, which lie about 3 voxel" in finding.evidence


@pytest.mark.parametrize("name", MEASURED)
def test_measured_echoes_pass_until_one_is_moved(name):
    echoes = abs(measured_echoes(name))
    assert not checked(echoes)
    echoes[-1] = np.roll(echoes[-1], 3, 0)
    assert [finding.code for finding in checked(echoes)] == ["echo-moved"]
