"""Phase images in radians, whatever unit they were stored in.

Wrapped phase jumps from one end of its range to the other, so that range is one turn.
"""

import math

import numpy as np

from admm_t2star.data.findings import Findings

_TURN = 2 * math.pi
# The ends of one turn as scanners and tools store it. A range within 1% of one is that one.
_USUAL = [(-half, half) for half in (math.pi, 1e3 * math.pi, 4096, 2048, 32768, 180, 1, 0.5)]
_USUAL += [(0, whole) for whole in (_TURN, 1e3 * _TURN, 4096, 65536, 360, 256, 1)]
_MOST_VOXELS = 2**19

Range = tuple[float, float]


def to_radians(phase: np.ndarray, is_declared: bool, findings: Findings) -> bool:
    """Convert `(echo, x, y, z)` in place; False if its unit cannot be told.

    Zeros count as masked. `is_declared` says that the sidecar calls the values radians, which it
    often does of a scanner's integers too.
    """
    step = math.ceil(phase[0].size / _MOST_VOXELS)
    sample = phase[..., min(step, phase.shape[3]) // 2 :: step].astype(float)
    if not sample.any():
        findings.warn("phase-unusable", "the phase is zero everywhere, so there is no field map")
        return False
    low, high = _extent(sample)
    wrapping = [_extent(echo) for echo in sample if _wraps(echo)]
    widths = [end - start for start, end in wrapping]
    if len(wrapping) == len(phase) and max(widths) > 1.25 * min(widths):
        for echo, ends in zip(phase, wrapping, strict=True):
            _rescale(echo, ends)
        findings.warn(
            "phase-rescaled",
            "the phase of each echo wraps over a range of its own, taken as one turn",
        )
        return True

    usual = _usual(sample)
    is_radians = math.isclose(high - low, _TURN, rel_tol=0.1 if is_declared else 0.01)
    if is_radians or (usual and math.isclose(usual[1] - usual[0], _TURN)):
        return True
    if is_declared and not wrapping and not (usual and usual[1] > 1000):
        return True
    if wrapping or usual:
        start, end = usual or (low, high)
        _rescale(phase, (start, end))
        evidence = (
            f"the phase was converted to radians, taking {start:.5g} to {end:.5g} as one turn"
        )
        # Radians that do not wrap may fill a small range by chance.
        if usual and (wrapping or end > _TURN):
            findings.note("phase-converted", evidence)
        else:
            findings.warn("phase-rescaled", evidence)
        return True
    found = f"the phase runs from {low:.4g} to {high:.4g} and does not wrap"
    if max(-low, high) <= _TURN:
        findings.warn(
            "phase-unit-assumed",
            found,
            "it was taken as radians, and the field map depends on that",
        )
        return True
    findings.warn(
        "phase-unusable",
        f"{found}, so its unit is unknown and there is no field map",
        'if it is radians, put "Units": "rad" in its sidecars',
    )
    return False


def _extent(values: np.ndarray) -> Range:
    """The range of the nonzero values, without the outliers that interpolation leaves at wraps."""
    low, high = np.quantile(values[values != 0], [2e-4, 1 - 2e-4]).tolist()
    return low, high


def _usual(values: np.ndarray) -> Range | None:
    """The range in `_USUAL` that the values fill, if any."""
    for low, high in (_extent(values), (values.min(), values.max())):
        for start, end in _USUAL:
            if max(abs(low - start), abs(high - end)) < 0.01 * (end - start):
                return start, end
    return None


def _wraps(image: np.ndarray) -> bool:
    if not image.any():
        return False
    low, high = _extent(image)
    if high - low <= 1e-6 * abs(high):
        return False
    masked = np.where(image == 0, np.nan, image)
    jumps = sum(
        int((abs(np.diff(masked, axis=axis)) > 0.8 * (high - low)).sum()) for axis in range(3)
    )
    # The edge between two regions may be as high, but then the values between them are missing.
    filled = np.count_nonzero(np.histogram(image[image != 0], 16, (low, high))[0])
    return jumps >= 3 and int(filled) >= 12


def _rescale(phase: np.ndarray, turn: Range) -> None:
    phase -= np.float32(sum(turn) / 2)
    phase *= np.float32(_TURN / (turn[1] - turn[0]))
