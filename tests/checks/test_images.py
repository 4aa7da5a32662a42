import numpy as np
import pytest

from admm_t2star.checks.images import check_magnitudes
from admm_t2star.data.findings import Findings
from tests.io.image_files import INSIDE, MAGNITUDE, TE

SHADED = MAGNITUDE * np.linspace(0, 1, MAGNITUDE.shape[1])[:, None, None]
UNIFORM = np.multiply.outer([900, 700, 500], INSIDE)


def checked(magnitude, times=TE, frequency=None):
    findings = Findings()
    check_magnitudes(magnitude.astype(np.float32), np.array(times), frequency, findings)
    return findings


def scaled(quantile):
    return MAGNITUDE / np.quantile(MAGNITUDE, quantile, (1, 2, 3), keepdims=True)


@pytest.mark.parametrize(
    ("magnitude", "codes"),
    [
        (MAGNITUDE, []),
        ((MAGNITUDE / 20).round(), []),
        (UNIFORM, []),
        (np.minimum(SHADED, 255), ["clipped-images"]),
        (np.minimum(SHADED, 612.3), ["clipped-images"]),
        (np.minimum(MAGNITUDE, 750).round(), ["clipped-images"]),
        (scaled(1), ["echoes-scaled"]),
        ((4095 * scaled(1)[:2] * INSIDE).round(), ["echoes-scaled"]),
        (scaled(0.98), ["echoes-scaled"]),
        (SHADED.round() * (SHADED > 200), ["thresholded-images"]),
        (MAGNITUDE[::-1], ["rising-signal"]),
    ],
)
def test_each_fault_has_its_code(magnitude, codes):
    assert [finding.code for finding in checked(magnitude, TE[: len(magnitude)])] == codes


def test_the_saturated_slices_are_named():
    assert checked(np.minimum(SHADED * [0.5, 1], 600))[0].slices == (1,)


@pytest.mark.parametrize(("megahertz", "word"), [(63.9, "fat"), (127.7, "order"), (None, "order")])
def test_a_rise_is_put_down_to_fat_only_if_the_first_echo_is_opposed(megahertz, word):
    (finding,) = checked(MAGNITUDE[1::-1], (0.0023, 0.0046), megahertz)
    assert word in finding.advice and ("order" in str(finding)) == (word == "order")
