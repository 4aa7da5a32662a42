"""Whether phase images were high-pass filtered, as those of an SWI protocol are.

Such a filter takes away the field, and leaves phase only around vessels and at the tissue's edge.
"""

import numpy as np

from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.sample import bright_voxels

_MOST_SLICES, _MOST_ECHOES = 4, 6
# Radians. An echo whose typical phase is larger still holds a field, or the phase of a coil.
_SMALL = 1.1
# The square of the smooth phase deep in the tissue, over the mean square of the phase. A linear
# field, which is least in the middle, has over 0.3.
_SMOOTH_SHARE = 0.15
# The filter leaves the phase no mean, whereas that of fat has one sign. This is over its RMS.
_MEAN_SHARE = 0.3
# The typical square of a local mean of white noise is 0.45 of its variance. Above this share,
# the phase is more than noise.
_WHITE = 1.5


def is_high_pass_filtered(magnitude: np.ndarray, phase: np.ndarray) -> bool:
    """Judges a few slices and echoes of `(echo, x, y, z)`; `phase` is in radians."""
    axis = min((3, 2, 1), key=phase.shape.__getitem__)
    every = -(-phase.shape[axis] // _MOST_SLICES)
    echoes = np.linspace(0, len(phase) - 1, min(len(phase), _MOST_ECHOES)).round().astype(int)
    sizes, angles = (
        np.moveaxis(values, axis, 3)[..., every // 2 :: every][echoes]
        for values in (magnitude, phase)
    )
    tissue = bright_voxels(sizes[:1])
    if not (tissue.any() and angles[0][tissue].any()):  # as when the first echo's was subtracted
        return False
    # Phase that is stored from 0 to 2π may have its zero in the middle.
    angles -= np.float32(np.pi * (np.cos(angles[0][tissue]).mean() < 0))
    for size, angle in zip(sizes[::-1], angles[::-1], strict=True):
        weight, sine = (size[tissue] / sizes.max()) ** 2, np.sin(angle[tissue])
        has_mean = (weight @ sine) ** 2 > _MEAN_SHARE**2 * weight.sum() * (weight @ sine**2)
        if has_mean or np.median(np.cos(angle[tissue])) < np.cos(_SMALL):
            return False
    # The late echoes have the most phase. In one of them, that of fat may cancel a weak field's.
    late = (-1, -2) if len(echoes) > 2 else (-1,)
    return all(
        _lacks_smooth_part(sizes[n] * tissue, np.angle(np.exp(1j * angles[n]))) for n in late
    )


def _lacks_smooth_part(size: np.ndarray, angle: np.ndarray) -> bool:
    """For one echo `(x, y, slice)`, whose `size` is 0 outside the tissue."""
    tissue = size > 0
    reach = max(round(tissue.sum((0, 1)).max() ** 0.5 / 8), 2)
    if min(size.shape[:2]) <= max(2 * reach, _MOST_SLICES):
        return False
    weight = (size / size.max()) ** 2
    count = local_sum(tissue.astype(np.float32), reach)
    if not (deep := tissue & (count > 0.85 * (2 * reach + 1) ** 2)).any():
        return False
    # Neighbours differ by noise, and by little else.
    steps = np.diff(angle, axis=0, append=angle[-2:-1]) ** 2 / 2 * np.roll(tissue, -1, 0)
    total, mean, square, noise = (
        local_sum(weight * values, reach)[deep] for values in (1, angle, angle**2, steps)
    )
    smooth = (mean / total) ** 2
    against_noise = np.median(smooth * count[deep] * total / (noise + 1e-12))
    if against_noise < _WHITE and np.median(square / (noise + 1e-12)) < 1.2:
        return False  # a simulation without any field
    overall, overall_noise = (np.average(each, weights=weight) for each in (angle**2, steps))
    return bool(overall > 1e-6 and np.median(smooth) < _SMOOTH_SHARE * (overall - overall_noise))
