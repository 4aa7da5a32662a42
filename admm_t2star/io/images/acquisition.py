"""What the sidecars of images say of how they were acquired."""

import math
from collections.abc import Sequence
from typing import Any

from admm_t2star.io.images.labels import Sidecar

# Only these pass into the output, and never free text, which may name the patient.
_NUMBERS = (
    "MagneticFieldStrength",
    "ImagingFrequency",
    "RepetitionTime",
    "RepetitionTimeExcitation",
    "FlipAngle",
    "SliceThickness",
    "SpacingBetweenSlices",
)
_KIND = "MRAcquisitionType"


def stated_acquisition(sidecars: Sequence[Sidecar]) -> dict[str, Any]:
    """BIDS keys in BIDS units, each from the first sidecar that has a valid value for it."""
    found: dict[str, Any] = {}
    for sidecar in reversed(sidecars):
        for key in _NUMBERS:
            if type(value := sidecar.get(key, 0)) in (int, float) and 0 < value < math.inf:
                found[key] = value
        if sidecar.get(_KIND) in ("2D", "3D"):
            found[_KIND] = sidecar[_KIND]
    return found


def joint_acquisition(weightings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What the weightings share, and a list where BIDS lets a value differ among them."""
    found = {k: v for k, v in weightings[0].items() if all(w.get(k) == v for w in weightings)}
    angles = [each.get("FlipAngle") for each in weightings]
    times = [w.get("RepetitionTimeExcitation", w.get("RepetitionTime")) for w in weightings]
    lists = {"FlipAngle": angles, "RepetitionTimeExcitation": times}
    return found | {key: each for key, each in lists.items() if all(each) and len(set(each)) > 1}
