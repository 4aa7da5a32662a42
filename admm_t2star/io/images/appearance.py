"""What kind of image some voxels are, judged by their values."""

import numpy as np

from admm_t2star.voxelwise.sample import thinned

# Interpolation leaves a few negative voxels in a magnitude image, but they are small.
_NEGATIVE_ENERGY = 0.02


def is_signed(image: np.ndarray) -> bool:
    """Whether an image has more negative values than a magnitude image can."""
    values = thinned(image)
    return bool(np.square(values[values < 0]).sum() > _NEGATIVE_ENERGY * np.square(values).sum())


def looks_like_phase(image: np.ndarray) -> bool:
    if is_signed(image):
        return True
    # Wrapped phase stored without a sign fills its range to the very end, and evenly.
    values = thinned(image)
    top = values.max(initial=0)
    if not any(0.998 * end < top <= 1.0001 * end for end in (2 * np.pi, 4095)):
        return False
    return bool(0.35 < np.median(values) / top < 0.65)


def is_modulus(size: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> bool:
    """Whether `size` is that of the complex image, up to a factor and the scanner's filters."""
    size, real, imaginary = map(thinned, (size, real, imaginary))
    modulus = np.hypot(real, imaginary)
    return bool(size @ modulus > 0.98 * np.linalg.norm(size) * np.linalg.norm(modulus))


def combination_among(echoes: np.ndarray) -> int | None:
    """The index of the image in `(echo, x, y, z)` that combines the rest, plainly or by squares.

    A true echo can lie near their mean too, but it has noise of its own, so it never matches to
    within round-off.
    """
    if len(echoes) < 3:
        return None
    values = np.array([thinned(echo, 2**15) for echo in echoes])
    misses = np.full(len(values), np.inf)
    for power in (1, 2):
        total = (values**power).sum(0)
        for index, own in enumerate(values):
            rest = np.maximum(total - own**power, 0) ** (1 / power)
            miss = own - rest * (own @ rest) / max(rest @ rest, np.finfo(float).tiny)
            misses[index] = min(misses[index], np.linalg.norm(miss))
    best, second = np.argsort(misses)[:2]
    round_off = 1e-5 * np.linalg.norm(values[best])
    if (values == values.round()).all():
        round_off = 0.5 * np.count_nonzero(values[best]) ** 0.5
    # In images that are all proportional, every one would match.
    return int(best) if misses[best] <= round_off < misses[second] / 5 else None
