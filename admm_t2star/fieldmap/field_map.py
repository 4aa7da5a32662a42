"""The field map under one exponential, free of wraps and of the phase of a bipolar readout.

The field is positive where the phase of the echoes grows with the echo time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from admm_t2star.fieldmap.odd_even import OddEvenPhase
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.sample import at, sample_indices
from admm_t2star.voxelwise.tissue import find_signal, typical_signal

# Gaps between echoes that differ by less than this share count as equal.
_ALIKE = 0.03
_SAMPLED = 500
# The share by which each whole period must make the echoes more coherent.
_PER_PERIOD = 0.02


@dataclass(frozen=True)
class FieldMap:
    """The outcome of `field_without`.

    Attributes:
        field_hz: `(x, y, z)` Hz, unwrapped.
        weight: `(x, y, z)`, the first echo's magnitude, and zero in air.
        period: Hz by which the field would wrap: one over the shortest gap between echoes.
        odd_even: The phase that was removed; None if the readout seems monopolar.
    """

    field_hz: np.ndarray
    weight: np.ndarray
    period: float
    odd_even: OddEvenPhase | None


def field_without(
    odd_even: OddEvenPhase | None, echoes: np.ndarray, model: EchoModel, voxel_size: Sequence[float]
) -> FieldMap:
    """The weighted slope of each voxel's phase over the echo time, unwrapped in space.

    Args:
        odd_even: The phase to remove first, from `find_odd_even_phase`.
        echoes: `(echo, x, y, z)` complex, at least two. Any of the three axes may have one voxel.
        model: One exponential at the echo times.
        voxel_size: Along x, y and z. Only the ratios matter.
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
    return FieldMap(rough + _slope(echoes, model.times, rough, scale), weight, period, odd_even)


def _whole_periods(
    echoes: np.ndarray, times: np.ndarray, rough: np.ndarray, inside: np.ndarray, period: float
) -> int:
    """By how many periods `rough` is off as a whole, as uneven echoes show. Fewer are preferred."""
    sampled, trials = sample_indices(inside, _SAMPLED), np.array([0, -1, 1, -2, 2])
    fields = rough[sampled] + period * trials[:, None, None]
    coherence = abs((at(echoes, sampled) * phasor(-2 * np.pi * times[:, None] * fields)).sum(1))
    return int(trials[(coherence.sum(1) * (1 - _PER_PERIOD * abs(trials))).argmax()])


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
