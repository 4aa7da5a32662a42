"""The verdicts on k-space, and that the readers pass them on under their codes."""

import numpy as np
import pytest

from admm_t2star.checks.kspace import check_centred, check_not_mirrored, check_sharp_peak
from admm_t2star.data.findings import Findings
from admm_t2star.io.arrays.to_scan import scan_from_array

PEAK = 1 / (1 + (np.arange(64) - 32) ** 2)
KSPACE = np.broadcast_to(np.outer(PEAK, PEAK) ** 0.5 + 0j, (2, 1, 64, 64))


def codes(findings):
    return [finding.code for finding in findings]


@pytest.mark.parametrize(
    ("energy", "expected"),
    [
        (PEAK, []),
        (np.roll(PEAK, 3), []),
        (np.roll(PEAK, 12), ["off-centre-peak"]),
        (np.ones(64), ["flat-kspace"]),
    ],
)
def test_kspace_has_a_sharp_peak_near_its_centre(energy, expected):
    findings = Findings()
    check_centred(energy, "ky", findings)
    check_sharp_peak(energy, "ky", findings)
    assert codes(findings) == expected


def test_a_mirrored_echo_is_told_from_a_weaker_or_an_empty_one():
    profile, findings = np.roll(PEAK, 12), Findings()
    for second in (profile / 3, 0 * profile):
        check_not_mirrored(profile, second, findings)
    assert not findings
    check_not_mirrored(profile, profile[::-1] / 3, findings)
    assert codes(findings) == ["mirrored-echoes"]


def test_a_scan_holds_the_findings_in_the_order_of_reading():
    assert not scan_from_array(KSPACE, [0.004, 0.009]).findings
    kspace = np.roll(KSPACE, 12, -1) * np.where(np.arange(64) % 2, 1e-9, 1)
    findings = scan_from_array(kspace, [0.1, 0.3]).findings
    assert codes(findings) == ["off-centre-peak", "round-off-samples", "echo-times-long"]
    assert str(findings[-1]) == "the last echo is at 0.3 seconds; check the unit"
