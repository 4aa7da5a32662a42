"""How a sequence's x, y and z meet the patient, which is a setting of the scanner's interpreter."""

import re

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.formats.raw_file import RawFile

_DIRECTIONS = ("read", "phase", "slice")
# Pulseq's autoLabel.m gives this rotation for the Siemens interpreter's default, "XYZ in TRA".
_SIEMENS = "read-,phase-,slice-"


def sequence_axes(raw: RawFile, given: str | None, findings: Findings) -> np.ndarray:
    """`(3, 3)`: a row for each of x, y and z, in the file's read, phase and slice directions.

    Args:
        raw: The scanner file, whose vendor chooses the default.
        given: The text of `--seq-axes`, such as "read,phase-,slice".
        findings: Gets a warning if the Siemens default is assumed.
    """
    if given is not None:
        return _parsed(given)
    if not raw.conjugate:
        return np.eye(3)
    findings.warn(
        "orientation-assumed",
        'the orientation assumes the default of the Siemens interpreter, "XYZ in TRA". Measured '
        "scans confirm the phase-encoding axis only, so the readout and slice axes may be mirrored",
        f"check them once on a known object, then give --seq-axes {_SIEMENS} or your "
        "site's directions",
    )
    return _parsed(_SIEMENS)


def _parsed(text: str) -> np.ndarray:
    words = re.split(r"[\s,;]+", str(text).strip().lower())
    found = [re.fullmatch(r"([+-]?)([a-z]+)([+-]?)", word) for word in words]
    axes = [
        (match[2], match[1] + match[3])
        for match in found
        if match and match[1] + match[3] in ("", "+", "-")
    ]
    if len(words) != 3 or {name for name, _ in axes} != set(_DIRECTIONS):
        raise InputError(
            f"cannot read --seq-axes {text}; name read, phase and slice once each, in the order "
            "of the sequence's x, y and z, with a minus after any that is reversed, such as "
            "read,phase-,slice"
        )
    rows = [np.eye(3)[_DIRECTIONS.index(name)] * (-1 if sign == "-" else 1) for name, sign in axes]
    return np.array(rows)
