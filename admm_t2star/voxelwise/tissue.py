"""Telling signal from air before any fit."""

import numpy as np

from admm_t2star.voxelwise.blocks import local_sum

# Below this share of the typical signal, a voxel is air unless the air is darker still.
_FAINTEST = 0.02
# Successive echoes of noise have a coherence near 0.2 over 25 voxels, and those of tissue near 1.
_COHERENT = 0.6
_MOST_VALUES = 2**16


def typical_signal(magnitude: np.ndarray) -> float:
    """The median of magnitudes weighted by themselves, on which air has little effect."""
    values = magnitude[magnitude > 0]
    values = np.sort(values[:: len(values) // _MOST_VALUES + 1]).astype(float)
    return float(values[np.searchsorted(values.cumsum(), values.sum() / 2)]) if len(values) else 0.0


def find_signal(echoes: np.ndarray) -> np.ndarray:
    """Bool `(x, y, z)`, where complex echoes `(echo, x, y, z)` have a phase that is not noise.

    No threshold of brightness would do, as receive shading and iron make tissue as dark as air is
    in other scans. So the phase step between the first two echoes must agree with its neighbours'.
    """
    magnitude = np.maximum(abs(echoes[0]), abs(echoes[1]))
    level = typical_signal(magnitude) or 1.0
    step = (echoes[1] / level) * (echoes[0] / level).conj()
    step /= np.sqrt(abs(step)) + 1e-20
    strength = local_sum(abs(step), 2)
    coherent = abs(local_sum(step, 2)) > _COHERENT * strength
    # Air beside tissue seems coherent too, as the sums include that tissue, but is far darker.
    coherent &= magnitude > np.maximum(_FAINTEST, 0.3 * strength / 25) * level
    # A steep field spoils the coherence of tissue, which then still stands out from the air.
    air = magnitude[~coherent & (magnitude < level)]
    return coherent | (magnitude > min(3 * np.median(air), level) if len(air) else False)
