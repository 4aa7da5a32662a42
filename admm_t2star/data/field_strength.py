"""From the strength of the main field to the imaging frequency."""

import math

from admm_t2star.errors import InputError

MHZ_PER_TESLA = 42.577478
_STRONGEST_TESLA = 30.0


def imaging_frequency(field_strength: float | None = None, frequency: float | None = None) -> float:
    """The proton frequency in MHz.

    Args:
        field_strength: Tesla.
        frequency: MHz. It is preferred, because a nominal 3 T may be 2.89 T.

    Raises:
        InputError: Neither is given, or the one used is not that of an MR scanner.
    """
    if frequency is not None:
        tesla, given = frequency / MHZ_PER_TESLA, f"an imaging frequency of {frequency:g} MHz"
    elif field_strength is not None:
        tesla, given = field_strength, f"a field strength of {field_strength:g} T"
    else:
        raise InputError(
            "separating water and fat needs the field strength; give it as in --field-strength 3T"
        )
    if not (math.isfinite(tesla) and 0 < tesla <= _STRONGEST_TESLA):
        raise InputError(f"{given} is not that of a scanner; give it as in --field-strength 3T")
    return tesla * MHZ_PER_TESLA
