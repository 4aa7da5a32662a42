import numpy as np
import pytest

from admm_t2star.data.findings import Findings, messages
from admm_t2star.io.images.phase_units import to_radians
from tests.io.image_files import HZ, INSIDE, PHASE, TE, assert_same_steps

UNWRAPPED = 2 * np.pi * np.multiply.outer(TE, HZ)


def converted(stored, is_declared=False):
    phase, findings = stored.astype(np.float32), Findings()
    return phase if to_radians(phase, is_declared, findings) else None, " ".join(messages(findings))


@pytest.mark.parametrize("mask", [True, INSIDE])
@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize(
    ("low", "high"),
    [(-4096, 4096), (0, 4095), (-3142, 3142), (-180, 180), (0, 1), (-0.0037, 0.0037), (3, 8)],
)
def test_the_range_of_wrapped_phase_is_one_turn(low, high, is_declared, mask):
    stored = (low + (high - low) * (PHASE / (2 * np.pi) + 0.5)) * mask
    phase, findings = stored.astype(np.float32), Findings()
    assert to_radians(phase, is_declared, findings)
    assert_same_steps(phase, PHASE)
    is_usual = (low, high) not in ((-0.0037, 0.0037), (3, 8))
    assert [each.level for each in findings] == ["note" if is_usual else "warning"]


def test_each_echo_under_a_slope_of_its_own():
    assert_same_steps(converted(PHASE * np.reshape([1, 40, 0.1], (3, 1, 1, 1)))[0], PHASE)


@pytest.mark.parametrize("stored", [PHASE, PHASE % (2 * np.pi), PHASE * INSIDE])
def test_wrapped_radians_pass_in_silence(stored):
    phase, said = converted(stored)
    assert np.array_equal(phase, stored.astype(np.float32)) and not said


@pytest.mark.parametrize(
    "stored", [0.2 * UNWRAPPED, np.multiply.outer(TE, np.where(HZ > 9, 90, 20))]
)
def test_phase_that_does_not_wrap_is_not_stretched(stored):
    phase, said = converted(stored * INSIDE)
    assert_same_steps(phase, stored)
    assert "taken as radians" in said


def test_unwrapped_phase_needs_its_unit():
    phase, said = converted(5 * UNWRAPPED)
    assert phase is None and '"Units": "rad"' in said
    assert_same_steps(converted(5 * UNWRAPPED, is_declared=True)[0], 5 * UNWRAPPED)
