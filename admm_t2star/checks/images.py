"""Signs in the echo images themselves that R2* will be biased, whatever is fitted to them."""

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.voxelwise.sample import thinned

# The largest values of the integer types in which scanners store images.
_CEILINGS = (255, 4095, 32767, 65535)


def check_magnitudes(magnitude: np.ndarray, findings: Findings) -> None:
    """Warns of clipping, a threshold and a rising signal in `(echo, x, y, z)`, sorted by time."""
    first, last = magnitude[0], magnitude[-1]
    if level := _clipping_level(first):
        findings.warn(
            "clipped-images",
            f"the images are clipped at {level:.0f}, which lowers R2*",
            "export them again",
        )
    if level := _threshold(first, last):
        findings.warn(
            "thresholded-images",
            f"values below {level:.3g} were set to zero in the late echoes, which raises R2* where "
            "they are",
            "export the images without a threshold, or mask all echoes alike",
        )
    if last.sum(dtype=float) > first.sum(dtype=float):
        findings.warn(
            "rising-signal",
            "the last echo is brighter than the first",
            "check the order and scaling of the echoes",
        )


def _clipping_level(first_echo: np.ndarray) -> float | None:
    top = float(first_echo.max())
    if top in _CEILINGS and (first_echo == top).sum() > 0.01 * (first_echo > top / 4).sum():
        return top
    return None


def _threshold(first_echo: np.ndarray, last_echo: np.ndarray) -> float | None:
    """The threshold below which tissue was set to zero in its late echoes, if there was one."""
    first, last = thinned(first_echo), thinned(last_echo)
    in_tissue = last[first > np.quantile(first, 0.99) / 4]
    lowest = np.unique(in_tissue[in_tissue > 0])[:6]
    # Rounding gives zeros too, but leaves no gap above them.
    has_gap = len(lowest) == 6 and lowest[0] > lowest[-1] - lowest[0]
    return float(lowest[0]) if has_gap and (in_tissue == 0).mean() > 0.01 else None
