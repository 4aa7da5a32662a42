"""The warnings and notes that go with water-fat maps."""

import numpy as np

from admm_t2star.voxelwise.tissue import typical_signal
from admm_t2star.water_fat.maps import WaterFatMaps

NOT_PROTON_DENSITY = (
    "the fat fraction is a proton-density one only at a low flip angle, as T1 is not corrected"
)
ODD_EVEN_REMOVED = "odd and even echoes differ in phase, as if bipolar, and that was removed"
THREE_ECHOES = (
    "three echoes can hide the phase of a bipolar readout, which would bias the fat fraction; if "
    "the readout was bipolar, acquire four or more"
)
THREE_BIPOLAR_ECHOES = (
    "three echoes tell the phase of a bipolar readout only roughly, so the fat fraction may be "
    "biased; acquire four or more, or use a monopolar readout"
)
_WATER_DOMINANT = (
    "without phase, water is taken to outweigh fat in every voxel, so a fat fraction above 50% "
    "reads as about its complement; give the phase images for the whole range"
)
# Shares of the tissue that call for a warning: ambiguous, and fatty under a doubtful sign.
_MUCH_AMBIGUOUS, _SOME_FAT = 0.01, 0.02
# A residual, over the norm of the echoes, beyond which the model is in doubt.
_POOR_FIT = 0.25


def warnings_for(maps: WaterFatMaps) -> tuple[str, ...]:
    """What the user should know before trusting the maps, a line for each."""
    doubtful = maps.precession.sign if maps.precession and not maps.precession.certain else None
    tissue = (maps.water + maps.fat, maps.fat_fraction, maps.residual, maps.ambiguous)
    warnings = tissue_warnings(*(values[maps.signal] for values in tissue), doubtful_sign=doubtful)
    if maps.precession and maps.precession.contradicted:
        warnings += (contradicted_sign_warning(maps.precession.sign),)
    if maps.precession and maps.precession.odd_even and len(maps.model.times) == 3:
        warnings += (THREE_BIPOLAR_ECHOES,)
    return warnings


def tissue_warnings(
    s0: np.ndarray,
    fat_fraction: np.ndarray,
    residual: np.ndarray,
    ambiguous: np.ndarray,
    *,
    doubtful_sign: int | None,
) -> tuple[str, ...]:
    """As `warnings_for`, from the values `(voxel,)` in tissue, which `WaterFatMaps` explains.

    `s0` is W + F. `doubtful_sign` is the sign of precession if the data left it in doubt.
    """
    warnings = []
    if len(residual) and (typical := np.median(residual)) > _POOR_FIT:
        warnings.append(
            f"water and fat miss the echoes by {typical:.0%} in a typical voxel; unless the scan "
            "is that noisy, check the echo times, the field strength and the units of the phase"
        )
    # Dim voxels count for less, as air that passes for signal is always ambiguous.
    weight = s0 * (residual < _POOR_FIT)
    weight = np.minimum(weight, typical_signal(weight))
    total = weight.sum() or 1
    if (share := weight[ambiguous].sum() / total) > _MUCH_AMBIGUOUS:
        warnings.append(
            f"water and fat may be swapped in {share:.0%} of the tissue, which fits about as well "
            "either way; check the fat fraction in the ambiguous mask against the anatomy"
        )
    if doubtful_sign and weight[fat_fraction > 50].sum() / total > _SOME_FAT:
        warnings.append(
            "the sign of precession is in doubt; if water and fat are swapped everywhere, give "
            f"--precession-sign {-doubtful_sign}"
        )
    return tuple(warnings)


def notes_for(maps: WaterFatMaps) -> tuple[str, ...]:
    """What is worth saying but casts no doubt, a line for each."""
    if maps.precession is None:
        return NOT_PROTON_DENSITY, _WATER_DOMINANT
    notes = [NOT_PROTON_DENSITY]
    if maps.precession.odd_even:
        notes.append(ODD_EVEN_REMOVED)
    elif len(maps.model.times) == 3:
        notes.append(THREE_ECHOES)
    if not maps.precession.certain:
        notes.append(uncertain_sign_note(maps.precession.sign))
    if maps.fat_lead is not None:
        notes.append(
            f"fat leads water by {maps.fat_lead:.2f} rad at TE = 0, so each was given a phase of "
            "its own, and noise biases the fat fraction away from 0 and 100%"
        )
    return tuple(notes)


def contradicted_sign_warning(sign: int) -> str:
    """For a sign of precession that was given against the data."""
    return (
        f"the sign of precession was given as {sign}, but {-sign} fits the data better; leave out "
        "--precession-sign unless the anatomy bears it out"
    )


def uncertain_sign_note(sign: int) -> str:
    """For a sign of precession that the data left in doubt."""
    return (
        f"the data hardly tell the sign of precession, which was taken as {sign}; the sign of the "
        "field map depends on it"
    )
