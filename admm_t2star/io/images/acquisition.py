"""What the sidecars of images say of how they were acquired."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.io.images.labels import Sidecar
from admm_t2star.io.text.field_strength import stated_frequency

_FIELD = ("ImagingFrequency", "MagneticFieldStrength")
# Only these pass into the output, and never free text, which may name the patient.
_NUMBERS = (
    *_FIELD,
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
            with suppress(ValueError):
                if 0 < (value := float(str(sidecar.get(key)))) < math.inf:
                    found[key] = value
        if sidecar.get(_KIND) in ("2D", "3D"):
            found[_KIND] = sidecar[_KIND]
    return found


def frequency_of(acquisition: dict[str, Any]) -> float | None:
    """The imaging frequency in MHz; None if it is not stated, or the field strength denies it."""
    return stated_frequency(acquisition.get(_FIELD[0]), acquisition.get(_FIELD[1]))


def at_frequency(acquisition: dict[str, Any], frequency: float | None) -> dict[str, Any]:
    """The acquisition at the `frequency` in MHz that was used, which may be the user's."""
    rest = {key: value for key, value in acquisition.items() if key not in _FIELD}
    if frequency is None:
        return rest
    agrees = math.isclose(frequency, frequency_of(acquisition) or 0, rel_tol=0.01)
    tesla = {"MagneticFieldStrength": round(frequency / MHZ_PER_TESLA, 3)}
    return tesla | (acquisition if agrees else rest)


def are_regularised(sidecars: Sequence[Sidecar]) -> bool:
    """Whether a prior has taken the noise out of the images, as in the echoes of `recon`."""

    def is_so(sidecar: Sidecar) -> bool:
        # Earlier releases state only their method.
        is_ours = sidecar.get("SoftwareName") == "admm-t2star"
        by_method = is_ours and sidecar.get("EstimationAlgorithm") != "reference"
        return sidecar.get("Regularised", by_method) is True

    return any(map(is_so, sidecars))


def joint_acquisition(weightings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What the weightings share, and a list where BIDS lets a value differ among them."""
    found = {k: v for k, v in weightings[0].items() if all(w.get(k) == v for w in weightings)}
    angles = [each.get("FlipAngle") for each in weightings]
    times = [w.get("RepetitionTimeExcitation", w.get("RepetitionTime")) for w in weightings]
    lists = {"FlipAngle": angles, "RepetitionTimeExcitation": times}
    return found | {key: each for key, each in lists.items() if all(each) and len(set(each)) > 1}
