import numpy as np
import pytest

from admm_t2star.checks.images import check_magnitudes
from admm_t2star.data.findings import Findings
from tests.io.image_files import MAGNITUDE

SHADED = MAGNITUDE * np.linspace(0, 1, MAGNITUDE.shape[1])[:, None, None]


@pytest.mark.parametrize(
    ("magnitude", "codes"),
    [
        (MAGNITUDE, []),
        (np.minimum(SHADED, 255), ["clipped-images"]),
        (SHADED.round() * (SHADED > 200), ["thresholded-images"]),
        (MAGNITUDE[::-1], ["rising-signal"]),
    ],
)
def test_each_fault_has_its_code(magnitude, codes):
    findings = Findings()
    check_magnitudes(magnitude, findings)
    assert [finding.code for finding in findings] == codes
