"""The one phase image of a field-mapping scan: that of its second echo less that of its first."""

import math
from collections.abc import Sequence

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.io.images import labels
from admm_t2star.io.images.files import ImageFile
from admm_t2star.io.images.phase_units import to_radians
from admm_t2star.io.images.series import Series

# The series of one scan start within this many seconds.
_SAME_START = 2.0


def find_difference(magnitudes: Series, files: Sequence[ImageFile]) -> ImageFile | None:
    """The file that holds the phase difference of two echoes, if there is just one."""
    first = magnitudes.first
    if magnitudes.echoes != 2 or magnitudes.volumes_per_echo > 1 or first.coils:
        return None
    found = [
        file
        for file in files
        if file.count * file.layers == 1 and not file.coils and file.shares_grid(first)
        if _may_be_difference(file, magnitudes) and _is_of_one_scan(file, first)
    ]
    if len(found) > 1 and first.number is not None:  # Siemens numbers it after the magnitudes
        found = [file for file in found if file.number == first.number + 1]
    return found[0] if len(found) == 1 else None


def stated_pair(file: ImageFile) -> list[float]:
    """`EchoTime1` and `EchoTime2` in seconds; empty unless the sidecar has both."""
    times = [file.sidecar.get(key, 0) for key in ("EchoTime1", "EchoTime2")]
    return times if all(type(t) in (int, float) and 0 < t < math.inf for t in times) else []


def read_difference(
    file: ImageFile, magnitude: np.ndarray, findings: Findings
) -> np.ndarray | None:
    """Radians `(2, x, y, z)` relative to the first echo; None if the unit cannot be told."""
    phase = np.zeros_like(magnitude)
    (values,) = file.volumes()
    phase[1] = np.where(np.isfinite(values) & (magnitude[0] > 0), values.real, 0)
    if not to_radians(phase[1:], file.sidecar.get("Units") == "rad", findings):
        return None
    if not _is_marked(file):
        findings.warn(
            "phase-difference-assumed",
            f"{file.path.name} is the only phase of two echoes, and was taken as their difference",
            "if it is the phase of the second echo, the field map is wrong, so add the first's",
        )
    return phase


def _is_marked(file: ImageFile) -> bool:
    """BIDS and dcm2niix mark a difference, and Siemens' field-mapping sequence writes only that."""
    is_field_mapping = "fm2d" in str(file.sidecar.get("SequenceName")) and _is_phase(file)
    return file.stem.endswith("phasediff") or bool(stated_pair(file)) or is_field_mapping


def _is_phase(file: ImageFile) -> bool:
    return (labels.stated_part(file.sidecar) or labels.marked_part(file.stem)) == labels.PHASE


def _may_be_difference(file: ImageFile, magnitudes: Series) -> bool:
    times, pair = sorted(magnitudes.times), stated_pair(file)
    if not (_is_phase(file) or file.stem.endswith("phasediff")):
        return False
    if _is_marked(file):
        return len(times) != 2 or not pair or np.allclose(pair, times, rtol=1e-3)
    # Other vendors store each echo's own phase.
    is_siemens = "siemens" in str(file.sidecar.get("Manufacturer", "Siemens")).lower()
    if len(times) == 2 and len(file.times) == 1:
        return is_siemens and math.isclose(file.times[0], times[1], rel_tol=1e-3)
    return is_siemens and file.echo == 2


def _is_of_one_scan(file: ImageFile, magnitude: ImageFile) -> bool:
    if file.bids_name and magnitude.bids_name and file.stem.endswith("phasediff"):
        return file.bids_name.entities == magnitude.bids_name.entities
    mine, theirs = (labels.start_time(each.sidecar) for each in (file, magnitude))
    return mine is None or theirs is None or abs(mine - theirs) <= _SAME_START
