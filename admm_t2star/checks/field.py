"""Whether a scan's data support a change of the field from shot to shot."""

from admm_t2star.mending.field_course import FirstLook

# All in radians at the last echo. A lesser swing changes R2* by less than correcting it would.
LEAST_SWING = 0.07
# What a first look must find. A drift of 2π over the scan moves the last echo by one voxel.
_LEAST_FIRST_SWING, _LEAST_FIRST_DRIFT = 0.04, 0.22
# Anatomy makes the phase of shots vary up to this much more than their decay.
_BY_CHANCE = 1.5


def may_vary(look: FirstLook) -> bool:
    """Whether a first look shows more breathing or drift than noise and anatomy would."""
    # The ratio of two deviations over n shots has a relative error of about 1 / √n.
    chance = _BY_CHANCE * (1 + 2 / look.shots**0.5) * look.swing.imag
    swings = look.swing.real > max(_LEAST_FIRST_SWING, chance)
    return swings or look.drift.real > max(_LEAST_FIRST_DRIFT, look.drift.imag)
