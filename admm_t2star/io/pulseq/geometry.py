"""The field of view, matrix, axes and slices of a sequence, in the frame of the scanner file."""

import math
import re

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.formats.raw_file import EncodedSpace, RawFile
from admm_t2star.io.pulseq.encoding import Axis, Encoding
from admm_t2star.io.pulseq.playout import Playout
from admm_t2star.io.readouts.grouping import cluster_means, clusters

_SAME_SLICE_MM = 0.01
# A stated field of view this much smaller than the encoded one is that of a single partition.
_MOST_PHASE_OVERSAMPLING = 2.5
_DIRECTIONS = ("read", "phase", "slice")
# Pulseq's autoLabel.m gives this rotation for the Siemens interpreter's default, "XYZ in TRA".
_SIEMENS = "read-,phase-,slice-"


def stated_fov(playout: Playout) -> np.ndarray | None:
    """The sequence's FOV in metres along x, y and z. Early files give it in millimetres."""
    fov = playout.tables.numbers("FOV")
    if len(fov) in (1, 2):
        fov = np.r_[np.resize(fov, 2), fov.min() / 100]
    return None if len(fov) != 3 else fov / 1e3 if fov.max() > 2 else fov


def header_fov(raw: RawFile, playout: Playout, findings: Findings) -> np.ndarray:
    """The header's FOV in metres, for a trajectory whose sequence defines none."""
    if not raw.space.in_millimetres:
        raise InputError(
            f"neither {playout.path.name} nor {raw.path.name} states a field of view; "
            "add the definition FOV to the sequence"
        )
    found = "the sequence defines no FOV, so that of the file's header was taken"
    findings.warn("fov-assumed", found)
    return np.array(raw.space.recon_fov) / 1e3


def locate(rows: np.ndarray, readouts: np.ndarray, encoding: Encoding) -> float | None:
    """Sets slices, positions and directions in place; returns the millimetres between slices.

    The directions of `rows` must be those of the sequence's x, y and z.
    """
    order = [axis.along for axis in encoding.axes]
    offsets = 1e3 * readouts["offset"]
    rows["slice"] = clusters(offsets[:, order[2]], _SAME_SLICE_MM)
    if not np.ptp(rows["position"], axis=0).any():  # else the scanner has placed each slice
        rows["position"] += np.einsum("ni,nij->nj", offsets, rows["directions"])
    rows["directions"] = rows["directions"][:, order]
    gaps = np.diff(cluster_means(rows["slice"], offsets[:, order[2]]))
    return float(gaps.min()) if len(gaps) else None


def encoded_space(
    raw: RawFile,
    playout: Playout,
    encoding: Encoding,
    fov: np.ndarray | None,
    spacing: float | None,
) -> EncodedSpace:
    encoded = [1e3 * float(axis.fov) for axis in encoding.axes]
    wanted = list(encoded)
    for place, axis in enumerate(encoding.axes):
        stated = encoded[place] if fov is None else 1e3 * float(fov[axis.along])
        if not axis.fov:
            thickness = [spacing, *1e3 * playout.tables.numbers("SliceThickness"), stated]
            encoded[place] = wanted[place] = float(
                next(filter(None, thickness), raw.space.recon_fov[2])
            )
        elif place == 0 or encoded[place] < _MOST_PHASE_OVERSAMPLING * stated:
            wanted[place] = min(stated, encoded[place])
    matrix = [axis.size for axis in encoding.axes]
    for place in (1, 2) if encoding.shifts is not None else (2,):
        matrix[place] = _designed_size(raw, playout, encoding.axes[place], place)
    recon = (
        max(math.floor(n * w / e + 1e-6), 1)
        for n, w, e in zip(matrix, wanted, encoded, strict=True)
    )
    return EncodedSpace(tuple(matrix), tuple(encoded), tuple(recon), tuple(wanted))


def _designed_size(raw: RawFile, playout: Playout, axis: Axis, place: int) -> int:
    """The matrix along an axis. A stated one wins: undersampling may not reach the edge."""
    defined = playout.tables.numbers("Matrix")
    stated = [defined[axis.along]] if len(defined) == 3 else []
    if not raw.placeholder_header and math.isclose(
        raw.space.fov[place], 1e3 * axis.fov, rel_tol=0.01
    ):
        stated.append(raw.space.matrix[place])
    reach = max(-2 * axis.steps.min(), 2 * axis.steps.max(), np.ptp(axis.steps) + 1)
    fitting = (int(size) for size in stated if axis.fov and reach <= size <= 2 * reach)
    return next(fitting, axis.size)


def sequence_axes(raw: RawFile, given: str | None, findings: Findings) -> np.ndarray:
    """`(3, 3)`: a row for each of x, y and z, in the file's read, phase and slice directions.

    How a sequence's axes meet the patient is a setting of the scanner's interpreter.

    Args:
        raw: The scanner file, whose vendor chooses the default.
        given: The text of `--seq-axes`, such as "read,phase-,slice".
        findings: Gets a warning if the Siemens default is assumed.
    """
    if given is not None:
        return _parsed_axes(given)
    if not raw.conjugate:
        return np.eye(3)
    findings.warn(
        "orientation-assumed",
        'the orientation assumes the default of the Siemens interpreter, "XYZ in TRA". Measured '
        "scans confirm the phase-encoding axis only, so the readout and slice axes may be mirrored",
        f"check them once on a known object, then give --seq-axes {_SIEMENS} or your "
        "site's directions",
    )
    return _parsed_axes(_SIEMENS)


def _parsed_axes(text: str) -> np.ndarray:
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
