"""The imaging frequency, from what a header states or from `--field-strength`."""

import re

from admm_t2star.data.field_strength import MHZ_PER_TESLA, imaging_frequency
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError

_TESLA_PER_UNIT = {"": 1.0, "t": 1.0, "tesla": 1.0, "mt": 1e-3, "mhz": 1 / MHZ_PER_TESLA}
_SCANNERS_TESLA = (0.01, 30.0)
# A nominal field strength is within this share of the true one: Siemens' 3 T is 2.89 T.
_NOMINAL = 0.1
_SAME = 0.01


def parse_field_strength(text: str) -> float:
    """Tesla, from "3T", "550 mT", or an imaging frequency such as "123.2MHz"."""
    found = re.fullmatch(r"(\d+[.,]?\d*|[.,]\d+)\s*([a-z]*)", text.strip().lower())
    if not found or found[2] not in _TESLA_PER_UNIT:
        raise InputError(
            f"--field-strength {text!r} is no field strength; give one such as 3T or 123.2MHz"
        )
    tesla = float(found[1].replace(",", ".")) * _TESLA_PER_UNIT[found[2]]
    imaging_frequency(tesla)
    return tesla


def stated_frequency(frequency: object, tesla: object, unit: float = 1.0) -> float | None:
    """The imaging frequency in MHz, from a header's own or else from its field strength.

    Headers hold placeholders too. So a value that no scanner has counts as missing, and two values
    that contradict each other give None.

    Args:
        frequency: As the header has it, which may be text, or None.
        tesla: The header's field strength, which may also be text or None.
        unit: The unit of `frequency`, in MHz.
    """
    exact, nominal = _in_tesla(frequency, unit / MHZ_PER_TESLA), _in_tesla(tesla, 1.0)
    if exact and nominal and abs(exact / nominal - 1) > _NOMINAL:
        return None
    best = exact or nominal
    return best and round(best * MHZ_PER_TESLA, 6)


def chosen_frequency(
    stated: float | None, field_strength: float | None, findings: Findings
) -> float | None:
    """The imaging frequency in MHz: from the user's `field_strength` in tesla, else `stated`."""
    if field_strength is None:
        return stated
    given = imaging_frequency(field_strength)
    if stated and abs(given / stated - 1) > _SAME:
        findings.warn(
            "field-strength-replaced",
            f"the given field strength of {field_strength:.3g} T replaces the input's own "
            f"{stated / MHZ_PER_TESLA:.3g} T ({stated:.4g} MHz)",
            "leave it out unless that is wrong",
        )
    return given


def _in_tesla(value: object, factor: float) -> float | None:
    try:
        tesla = factor * float(str(value))
    except ValueError:
        return None
    return tesla if _SCANNERS_TESLA[0] <= tesla <= _SCANNERS_TESLA[1] else None
