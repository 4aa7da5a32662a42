"""Which voxels of a solved slice have an R2* that means something.

No one threshold parts air from tissue: receive shading makes tissue darker than air is elsewhere,
and air holds aliasing as well as noise. So a dim voxel is judged by how it and its neighbours
decay.
"""

from collections.abc import Mapping

import numpy as np

from admm_t2star.voxelwise.blocks import over_squares

# Beside a typical tissue signal of 1.
_BRIGHT, _FAINTEST = 0.3, 0.02
# Noise alone misses an exponential by about a third, and fails to decay in half of its voxels.
_GOOD_FIT, _MAJORITY = 0.15, 0.75
# The factors of e between the first two echoes of a decay too fast for its fit to be judged.
_FAST = 0.5


def find_tissue(
    images: Mapping[str, np.ndarray], echo_times: np.ndarray, noise: float
) -> np.ndarray:
    """Bool `(y, z)`, from the images of a `SliceResult` whose tissue and noise are in one scale."""
    r2star = images["r2star"]
    first, second = (images["s0"] * np.exp(-r2star * np.float32(time)) for time in echo_times[:2])
    measurable = images["support"] & (first > max(2 * noise, _FAINTEST)) & (second > noise)
    bright = (first > _BRIGHT) & (_local_mean(first, 1) > max(2 * noise, _BRIGHT / 2))
    orderly = measurable & (bright | ((r2star > 0) & (images["residual"] < _GOOD_FIT)))
    among_orderly = _grown(_local_mean(orderly, 2) > _MAJORITY, 2)
    found = orderly & (bright | among_orderly)
    # Heavy iron leaves only the first echo above the noise, and the floor of many coils can come
    # near a bright signal. Then S0 may be capped at that echo, but the whole region decays.
    fast = r2star * np.float32(echo_times[1] - echo_times[0]) > _FAST
    faint = images["support"] & (images["s0"] > max(1.5 * noise, _FAINTEST))
    faint &= fast | ((first > _BRIGHT) & (r2star > 0))
    found |= faint & _grown(_local_mean(faint, 2) > _MAJORITY, 2)
    enclosed = ~_grown(~_grown(found, 2), 2)  # veins, microbleeds and other small dark spots
    return found | (enclosed & measurable & (first > 3 * noise))


def _grown(mask: np.ndarray, reach: int) -> np.ndarray:
    return over_squares(np.logical_or, mask, reach)


def _local_mean(image: np.ndarray, reach: int) -> np.ndarray:
    return over_squares(np.add, image.astype(np.float32), reach) / (2 * reach + 1) ** 2
