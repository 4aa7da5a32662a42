"""The warnings and notes that go with water-fat maps."""

import numpy as np

from admm_t2star.separation.maps import WaterFatMaps
from admm_t2star.separation.tissue import typical_signal

# Shares of the tissue that call for a warning: ambiguous, and fatty under a doubtful sign.
_MUCH_AMBIGUOUS, _SOME_FAT = 0.01, 0.02
# A residual, over the norm of the echoes, beyond which the model is in doubt.
_POOR_FIT = 0.25


def warnings_for(maps: WaterFatMaps) -> tuple[str, ...]:
    """What the user should know before trusting the maps, a line for each."""
    warnings = []
    if maps.signal.any() and (typical := np.median(maps.residual[maps.signal])) > _POOR_FIT:
        warnings.append(
            f"water and fat miss the echoes by {typical:.0%} in a typical voxel; unless the scan "
            "is that noisy, check the echo times, the field strength and the units of the phase"
        )
    # Dim voxels count for less, as air that passes for signal is always ambiguous.
    weight = (maps.water + maps.fat) * maps.signal * (maps.residual < _POOR_FIT)
    weight = np.minimum(weight, typical_signal(weight))
    total = weight.sum() or 1
    if (share := weight[maps.ambiguous].sum() / total) > _MUCH_AMBIGUOUS:
        warnings.append(
            f"water and fat may be swapped in {share:.0%} of the tissue, which fits about as well "
            "either way; check the fat fraction there against the anatomy"
        )
    fatty = weight[maps.fat_fraction > 50].sum() / total
    if maps.precession and not maps.precession.certain and fatty > _SOME_FAT:
        warnings.append(
            "the sign of precession is in doubt; if water and fat are swapped everywhere, give "
            f"the sign as {-maps.precession.sign}"
        )
    return tuple(warnings)


def notes_for(maps: WaterFatMaps) -> tuple[str, ...]:
    """What is worth saying but casts no doubt, a line for each."""
    notes = [
        "the fat fraction is a proton-density one only at a low flip angle, as T1 is not corrected"
    ]
    if maps.precession is None:
        notes.append(
            "without phase, water is taken to outweigh fat in every voxel, so a fat fraction above "
            "50% reads as about its complement; give the phase images for the whole range"
        )
        return tuple(notes)
    if maps.precession.odd_even:
        notes.append("odd and even echoes differ in phase, as if bipolar, and that was removed")
    if not maps.precession.certain:
        notes.append(
            "the data hardly tell the sign of precession, which was taken as "
            f"{maps.precession.sign}; the sign of the field map depends on it"
        )
    if maps.fat_lead is not None:
        notes.append(
            f"fat leads water by {maps.fat_lead:.2f} rad at TE = 0, so each was given a phase of "
            "its own, and noise biases the fat fraction away from 0 and 100%"
        )
    return tuple(notes)
