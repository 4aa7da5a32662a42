"""Whether a receiver saturated, which makes real and imaginary parts tie at their largest value."""

import math

import numpy as np

# A tie counts if chance would give it to fewer than this share of clean scans.
_CHANCE = 2e-4
# This many values below a tie show how densely values lie there.
_NEIGHBOURS = 8
# Symmetry and repetition tie both parts of a sample, and clipping only one. So tied samples whose
# other parts agree within this share of the peak count as one.
_ALIKE = 0.01
_BRIGHTEST = 1024
_FOR_THE_STEP = 8192
_FRACTION_BITS = 23
# Converters have at least 12 bits.
_LEAST_FULL_SCALE = 2**11


def clipping_levels(centre: np.ndarray) -> np.ndarray | None:
    """The `(coil,)` values from which a part is clipped, inf where none is; None for a clean scan.

    Args:
        centre: `(n, coil)` complex64 samples around the peak of k-space, as they were acquired.
    """
    if not centre.any():
        return None
    common, precision = _resolution(centre)
    # Each coil may have been scaled by a gain of its own.
    counts = [common or _resolution(coil)[0] for coil in centre.T]
    sizes = _larger_parts(centre)

    def level(samples: np.ndarray, size: np.ndarray, count: float, tries: int) -> float:
        top = float(size.max())
        if len(size) > _BRIGHTEST:
            samples = samples[np.argpartition(size, -_BRIGHTEST)[-_BRIGHTEST:]]
        # Integers reach one count further below zero than above it.
        lowest = top - 1.5 * count
        chance = _chance_of_tie(samples, lowest, max(2 * count, precision * top)) if top else 1.0
        if count == 1 and top >= _LEAST_FULL_SCALE - 1 and 0 in np.log2([top, top + 1]) % 1:
            chance *= 1 if chance == 1 else 2 / top  # nor is a peak at full scale by chance
        return lowest if chance * tries < _CHANCE else math.inf

    shared = level(centre.ravel(), sizes.ravel(), counts[sizes.max(0).argmax()], 1)
    own = [level(*coil, centre.shape[1]) for coil in zip(centre.T, sizes.T, counts, strict=True)]
    levels = np.minimum(own, shared).astype(np.float32)
    return levels if np.isfinite(levels).any() else None


def are_clipped(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Bool, for `(n, coil, m)` samples and the result of `clipping_levels`."""
    return _larger_parts(samples) >= levels[:, None]


def _larger_parts(samples: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(samples.real), np.abs(samples.imag))


def _resolution(samples: np.ndarray) -> tuple[float, float]:
    """The step of integers, scaled or not, or else 0; and the relative step of the numbers."""
    flat = samples.ravel()
    some = np.ascontiguousarray(flat[:: len(flat) // _FOR_THE_STEP + 1]).view(np.float32)
    values = np.unique(np.abs(some)).astype(float)
    gaps = np.diff(values, prepend=0)
    step = float(gaps[gaps > 0].min()) if gaps.any() else 0.0
    small = gaps[(gaps > 0) & (gaps < 20 * step)] / (step or 1)
    whole = (values == values.round()).all() and values[-1] < 2**_FRACTION_BITS
    on_steps = (
        len(small) >= min(16, len(values) / 2)
        and np.abs(small - small.round()).max(initial=0) < 0.1
    )
    # Data that were once stored in half precision leave the last bits empty.
    bits = int(np.bitwise_or.reduce(some.view(np.uint32))) | 1 << _FRACTION_BITS
    precision = (bits & -bits) / 2**_FRACTION_BITS
    if on_steps and step > 4 * 2.0**-_FRACTION_BITS * np.median(values):
        return step, precision
    return float(whole), precision


def _chance_of_tie(samples: np.ndarray, lowest: float, width: float) -> float:
    """A bound on the chance that so many samples reach `lowest`, in a window of this `width`."""
    larger = _larger_parts(samples).astype(float)
    smaller = np.minimum(np.abs(samples.real), np.abs(samples.imag))
    tied, top = larger >= lowest, larger.max()
    below = np.unique(larger[~tied])[-_NEIGHBOURS:]
    if not len(below):
        return 1.0
    # Two close values can straddle a boundary of one of these sets of bins, but not of both.
    bins = smaller[tied] / max(_ALIKE * top, 2 * width)
    extra = min(len(np.unique(np.floor(bins + shift))) for shift in (0, 0.5)) - 1
    if not extra and (smaller >= lowest).any() and not _is_symmetric(samples[~tied], top):
        extra = 1  # the two parts of one sample tie
    near = ~tied & (larger >= below[0])
    others = len(np.unique(larger[near] + 1j * smaller[near]))
    share = width / (top - below[0] + width)
    return min(math.comb(extra + others, extra) * float(share) ** extra, 1.0)


def _is_symmetric(samples: np.ndarray, top: float) -> bool:
    """Whether bright samples repeat in magnitude, as in a phantom without noise."""
    bright = np.sort(np.abs(samples))[-2 * _NEIGHBOURS :]
    return bool((np.diff(bright) < 1e-5 * top).sum() >= 2)
