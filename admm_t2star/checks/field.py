"""Whether a scan's data support a change of the field from shot to shot."""

import math

from admm_t2star.mending.field_course import FirstLook

# In radians at the last echo. A lesser swing changes R2* by less than correcting it would.
LEAST_SWING = 0.07
# A drift of 2π moves the last echo by one voxel. Measured scans show a smaller shift without
# one, from eddy currents and from contrast that changes with the echo time.
LEAST_DRIFT = 0.3 * 2 * math.pi
# A first look finds at least this share of either.
_AT_FIRST = 0.55
# Anatomy makes the phase of shots vary up to this much more than their decay.
_BY_CHANCE = 1.5


def swings(look: FirstLook) -> bool:
    """Whether the shots' phase varies more than noise and anatomy would make it."""
    # The ratio of two deviations over n shots has a relative error of about 1 / √n.
    chance = _BY_CHANCE * (1 + 2 / look.shots**0.5) * look.chance
    return look.swing > max(_AT_FIRST * LEAST_SWING, chance)


def may_drift(look: FirstLook) -> bool:
    """Whether the echoes are shifted enough to look for a drift."""
    return look.drift > _AT_FIRST * LEAST_DRIFT
