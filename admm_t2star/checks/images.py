"""Signs in the echo images themselves that R2* will be biased, whatever is fitted to them."""

import numpy as np

from admm_t2star.checks.maps import listed
from admm_t2star.data.findings import Findings
from admm_t2star.voxelwise.sample import thinned
from admm_t2star.water_fat.spectrum import FatSpectrum

# A slice is saturated if this share of its tissue, and this many voxels, are at the largest value.
_SATURATED, _FEWEST = 0.01, 10
# Rounding a smooth peak leaves up to 2.4 times as many voxels at the top value as at the next.
_PILE = 4
# Noise is alike in all echoes. It shows a gain if it grows by this much and the signal stays level.
_NOISE_GROWTH, _LEVEL = 1.2, 0.1
_SAMPLE = 2**16


def check_magnitudes(
    magnitude: np.ndarray, echo_times: np.ndarray, frequency: float | None, findings: Findings
) -> None:
    """Warns of saturation, scaled echoes, a threshold and a rising signal.

    Args:
        magnitude: `(echo, x, y, z)`, sorted by time.
        echo_times: `(echo,)` seconds.
        frequency: The imaging frequency in MHz, if it is known.
    """
    tops = magnitude.max((1, 2, 3))
    first, last = (thinned(magnitude[index], _SAMPLE) for index in (0, -1))
    if slices := _saturated_slices(magnitude, tops):
        findings.warn(
            "clipped-images",
            f"the images are saturated at {tops.max():.4g} in slice(s) {listed(slices)}, which "
            "lowers R2* in the brightest tissue",
            "reconstruct or export them again with a lower scale",
            slices,
        )
    if level := _threshold(first, last):
        findings.warn(
            "thresholded-images",
            f"values below {level:.3g} were set to zero in the late echoes, which raises R2* where "
            "they are",
            "export the images without a threshold, or mask all echoes alike",
        )
    if (not slices and _share_their_maximum(tops)) or _noise_grows(first, last):
        findings.warn(
            "echoes-scaled",
            "each echo seems scaled to its own brightest voxels, which takes the decay away",
            "export the echoes again with one scale for all",
        )
    elif last.sum() > first.sum():
        evidence = "the last echo is brighter than the first"
        advice = "check the order and scaling of the echoes"
        if fat_may_rise(echo_times, frequency):
            evidence += ", in which water and fat cancel"
            advice = "fit the echoes that are in phase, or three or more with --signal water-fat"
        findings.warn("rising-signal", evidence, advice)


def fat_may_rise(echo_times: np.ndarray, frequency: float | None) -> bool:
    """Whether water with some fat is brighter at the last of the echo times than at the first."""
    if frequency is None:
        return False
    first, last = abs(2 + FatSpectrum().signal([echo_times.min(), echo_times.max()], frequency))
    return bool(last > 1.1 * first)


def _saturated_slices(magnitude: np.ndarray, tops: np.ndarray) -> list[int]:
    """The slices, along the shortest axis, in which voxels pile up at the largest value."""
    top, echo = tops.max(), magnitude[tops.argmax()]
    at_top = echo == top
    if (count := np.count_nonzero(at_top)) < _FEWEST:
        return []
    if count < _PILE * np.count_nonzero(echo == echo.max(initial=0, where=~at_top)):
        return []
    # A uniform object without noise has one value too, but then it has one in each echo.
    darkest = magnitude[tops.argmin() if tops.min() < top else -1][at_top]
    if top > darkest.max() == darkest.min():
        return []
    slice_axis = min((2, 1, 0), key=echo.shape.__getitem__)
    plane = tuple({0, 1, 2} - {slice_axis})
    least = np.maximum(_SATURATED * (echo > top / 4).sum(plane), _FEWEST)
    return np.flatnonzero(at_top.sum(plane) >= least).tolist()


def _share_their_maximum(tops: np.ndarray) -> bool:
    top = float(tops.max())
    # Two echoes of whole numbers may tie by chance, but hardly at 1000 or 4095.
    is_round = float(f"{top:.1g}") == top or any(np.log2(top + n).is_integer() for n in (0, 1))
    is_chance = len(tops) == 2 and top.is_integer() and not is_round
    return bool(tops.min() > (1 - 1e-4) * top and not is_chance)


def _noise_grows(first: np.ndarray, last: np.ndarray) -> bool:
    """Whether air brightens while bright tissue does not fade, as if scaled by a percentile."""
    before, after = (np.quantile(echo, 0.99) for echo in (first, last))
    air = (first > 0) & (first / before < 0.1) & (last / after < 0.2) if before * after else False
    if np.mean(air) < 0.05 or abs(after / before - 1) > _LEVEL:
        return False
    # The darker half, since ghosts of flow and breathing do grow with the echo time.
    before, after = (np.sort(echo[air])[: np.sum(air) // 2 + 1].mean() for echo in (first, last))
    return bool(after > _NOISE_GROWTH * before)


def _threshold(first: np.ndarray, last: np.ndarray) -> float | None:
    """The threshold below which tissue was set to zero in its late echoes, if there was one."""
    in_tissue = last[first > np.quantile(first, 0.99) / 4]
    lowest = np.unique(in_tissue[in_tissue > 0])[:6]
    # Rounding gives zeros too, but leaves no gap above them.
    has_gap = len(lowest) == 6 and lowest[0] > lowest[-1] - lowest[0]
    return float(lowest[0]) if has_gap and (in_tissue == 0).mean() > 0.01 else None
