"""The field map under one exponential, free of wraps and of the phase of a bipolar readout.

The field is positive where the phase of the echoes grows with the echo time.

`may_alternate` and `may_wrap` are quick tests of whether a voxelwise field map needs this work,
which most do not.
"""

from collections.abc import Sequence

import numpy as np

from admm_t2star.fieldmap.odd_even import OddEvenPhase
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.sample import at, sample_indices
from admm_t2star.voxelwise.tissue import find_signal, typical_signal

# Gaps between echoes that differ by less than this share count as equal.
_ALIKE = 0.03
_SAMPLED = 500
# The share by which each period away from zero must make the echoes more coherent.
_PER_PERIOD = 0.02
_PATCHES, _SIDE = 150, 4
# Radians by which the steps between echoes typically miss the field. An odd-even phase that stays
# below this moves the field by a few thousandths of a period.
_MOST_MISFIT = 0.04
# The share of that misfit that must alternate. Fat bends the phase in other ways.
_LEAST_SHARE = 0.4


def field_without(
    odd_even: OddEvenPhase | None, echoes: np.ndarray, model: EchoModel, voxel_size: Sequence[float]
) -> np.ndarray:
    """The weighted slope of each voxel's phase over the echo time, unwrapped in space.

    Args:
        odd_even: The phase to remove first, from `find_odd_even_phase`.
        echoes: `(echo, x, y, z)` complex, at least two. Any of the three axes may have one voxel.
        model: One exponential at the echo times.
        voxel_size: Along x, y and z. Only the ratios matter.

    Returns:
        The field `(x, y, z)` in Hz.
    """
    echoes = odd_even.remove(echoes) if odd_even else echoes
    weight = (abs(echoes[0]) * find_signal(echoes)).astype(np.float32)
    scale = typical_signal(weight) or 1.0

    gaps = np.diff(model.times)
    shortest = np.flatnonzero(gaps < (1 + _ALIKE) * gaps.min())
    period = model.period or float(1 / gaps[shortest].mean())
    step = np.zeros(weight.shape, np.complex64)
    for n in shortest:
        step += (echoes[n + 1] / scale) * (echoes[n] / scale).conj()
    rough = unwrap_field(np.angle(step) * (period / (2 * np.pi)), weight, period, voxel_size)
    if not model.period:
        rough += np.float32(period * _whole_periods(echoes, model.times, rough, weight > 0, period))
    return rough + _slope(echoes, model.times, rough, scale)


def _whole_periods(
    echoes: np.ndarray, times: np.ndarray, rough: np.ndarray, inside: np.ndarray, period: float
) -> int:
    """By how many periods `rough` is off as a whole, as uneven echoes show."""
    sampled, trials = sample_indices(inside, _SAMPLED), np.array([0, -1, 1, -2, 2])
    fields = rough[sampled] + period * trials[:, None, None]
    coherence = abs((at(echoes, sampled) * phasor(-2 * np.pi * times[:, None] * fields)).sum(1))
    off_centre = abs(trials + rough[sampled].sum() / (period * max(len(sampled[0]), 1)))
    return int(trials[(coherence.sum(1) * (1 - _PER_PERIOD * off_centre)).argmax()])


def _slope(echoes: np.ndarray, times: np.ndarray, rough: np.ndarray, scale: float) -> np.ndarray:
    """The field in Hz that remains after `rough`, by least squares weighted with the power."""
    total, by_time, by_square, by_phase, by_both, phase = np.zeros((6, *rough.shape), np.float32)
    previous = None
    for echo, time in zip(echoes, (times - times[0]).tolist(), strict=True):
        current = echo / scale * phasor(-2 * np.pi * time * rough)
        if previous is not None:
            phase += np.angle(current * previous.conj())
        weight, previous = abs(current) ** 2 + 1e-8, current
        total += weight
        by_time += weight * time
        by_square += weight * time**2
        by_phase += weight * phase
        by_both += weight * phase * time
    spread = np.maximum(by_square - by_time**2 / total, 1e-6 * by_square)
    return (by_both - by_time * by_phase / total) / (2 * np.pi * spread)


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
