"""Masks whose density falls smoothly from the centre, shared out evenly among the echoes."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.sampling.masks import Pattern, central_block, relative_radius

# The weight outside the ellipse. It is not zero, so that the corners fill once the rest is full.
_CORNER_WEIGHT = 1e-9


@dataclass(frozen=True)
class Falloff:
    """A density proportional to `(knee + radius) ** -power`; radius 1 is the edge of k-space.

    The defaults were chosen by `python -m benchmarks.sampling_design --search`.
    """

    power: float = 1.5
    knee: float = 0.15
    elliptical: bool = True

    def probabilities(self, shape: tuple[int, int], samples: int, calibration: int) -> np.ndarray:
        """Each point's chance of being in one echo's mask; they add up to `samples`."""
        radius = relative_radius(shape)
        weight = (self.knee + radius) ** -self.power
        if self.elliptical:
            weight[radius > 1] *= _CORNER_WEIGHT
        certain = central_block(shape, calibration)
        while not certain.all():
            chance = weight * (samples - certain.sum()) / weight[~certain].sum()
            if (chance[~certain] <= 1).all():
                return np.where(certain, 1, chance)
            certain |= chance > 1
        return np.ones(shape)


def stratified_masks(
    probabilities: np.ndarray, echoes: int, pattern: Pattern, rng: np.random.Generator
) -> np.ndarray:
    """Bool `(echo, ky, kz)`, with the same number of samples in every echo.

    A space-filling curve is cut into pieces that each hold a probability of 1, and every echo
    takes one point of each piece. So no mask has clumps or holes. Complementary echoes take
    their points from different parts of the piece.
    """
    masks = np.zeros((echoes, probabilities.size), bool)
    samples = round(probabilities.sum())
    for echo, mask in enumerate(masks):
        if echo == 0 or pattern == "independent":
            curve, start = _hilbert_curve(probabilities.shape, rng), rng.uniform(0.01, 0.99)
            ends = np.cumsum(probabilities.flat[curve])
        offset = (start + echo / echoes) % 1 if pattern == "complementary" else start
        mask[curve[np.searchsorted(ends, np.arange(samples) + offset)]] = True
    return masks.reshape(echoes, *probabilities.shape)


def _hilbert_curve(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """The grid's flat indices in the order of a Hilbert curve that is laid over it at random."""
    levels = max(shape).bit_length() + 1
    y, z = (axis.ravel() + rng.integers(max(shape)) for axis in np.indices(shape))
    distance = np.zeros_like(y)
    for level in reversed(range(levels)):
        down, right = (y >> level) & 1, (z >> level) & 1
        distance = 4 * distance + ((3 * down) ^ right)
        y, z = np.where(right, (y, z), np.where(down, (~z, ~y), (z, y)))
    return np.argsort(distance)
