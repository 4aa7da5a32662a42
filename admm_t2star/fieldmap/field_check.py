"""Quick tests of whether a voxelwise field map needs more work, which most do not."""

import numpy as np

from admm_t2star.voxelwise.model import phasor
from admm_t2star.voxelwise.sample import sample_indices

_PATCHES, _SIDE = 150, 4
# Radians by which the steps between echoes typically miss the field. An odd-even phase that stays
# below this moves the field by a few thousandths of a period.
_MOST_MISFIT = 0.04
# The share of that misfit that must alternate. Fat bends the phase in other ways.
_LEAST_SHARE = 0.4


def patch_indices(tissue: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each axis of a bool `(x, y, z)`, the indices `(patch, voxel)` of small squares in it."""
    plane = np.argsort(tissue.shape, kind="stable")[1:]
    steps = np.where(np.isin(range(3), plane), _SIDE, 1)
    corners = sample_indices(tissue[:: steps[0], :: steps[1], :: steps[2]], _PATCHES)
    offsets = np.indices(steps.tolist()).reshape(3, 1, -1)
    return tuple(
        np.minimum(step * corner[:, None] + offset, size - 1)
        for step, corner, offset, size in zip(steps, corners, offsets, tissue.shape, strict=True)
    )


def may_alternate(echoes: np.ndarray, field_hz: np.ndarray, echo_times: np.ndarray) -> bool:
    """Whether the phase zigzags about the field in a typical patch, as under a bipolar readout.

    Args:
        echoes: `(echo, patch, voxel)` complex, at `patch_indices`.
        field_hz: `(patch, voxel)` Hz.
        echo_times: `(echo,)` seconds.
    """
    if not echoes.any():
        return False
    turns = phasor(-2 * np.pi * echo_times[:, None, None] * field_hz)
    demodulated = echoes / abs(echoes).max() * turns
    steps = (demodulated[1:] * demodulated[:-1].conj()).sum(2)
    weights, misfits = abs(steps) / (abs(steps).sum(0) + 1e-30), np.angle(steps)
    zigzag = ((-1) ** np.arange(len(steps)) @ (weights * misfits)) ** 2
    share = zigzag / ((weights * misfits**2).sum(0) + 1e-30)
    return bool(np.median(zigzag) > _MOST_MISFIT**2 and np.median(share) > _LEAST_SHARE)


def may_wrap(field_hz: np.ndarray, tissue: np.ndarray, period: float) -> bool:
    """Whether the field in the bool `tissue` ranges far enough to wrap at a `period` in Hz."""
    extremes = [extreme(field_hz, where=tissue, initial=0) for extreme in (np.min, np.max)]
    return bool(extremes[1] - extremes[0] > period / 2)
