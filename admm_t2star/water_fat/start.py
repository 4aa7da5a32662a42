"""What comes before any fit of water and fat: the sign, a field without swaps, the phases."""

from collections.abc import Sequence

import numpy as np

from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.noise import noise_level
from admm_t2star.voxelwise.phases import COMMON_PHASE, Phases
from admm_t2star.voxelwise.sample import at, bright_voxels, sample_indices
from admm_t2star.voxelwise.voxel_fit import fit_voxels
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.field_search import FieldSearch, search_field
from admm_t2star.water_fat.phase_check import choose_phases
from admm_t2star.water_fat.precession import Precession, find_precession

_SAMPLED = 2000
_RATE_STEP = 0.4


def searched(
    echoes: np.ndarray,
    model: EchoModel,
    sign: int | None,
    guide: np.ndarray | None,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> tuple[np.ndarray, Precession, FieldSearch]:
    """The echoes as the model has them, their precession, and their field. See `separate`."""
    precession = find_precession(echoes, model, sign)
    echoes = precession.to_model(echoes)
    return echoes, precession, search_field(echoes, model, voxel_size, guide)


def sampled_phases(
    echoes: np.ndarray,
    model: EchoModel,
    field_hz: np.ndarray,
    count: int,
    inside: np.ndarray | bool = True,
) -> tuple[Phases, float, float]:
    """What `choose_phases` returns, and the noise, from `count` bright voxels that are `inside`."""
    sampled = sample_indices(inside & bright_voxels(echoes), count)
    sample, field_hz = at(echoes, sampled), field_hz[sampled]
    noise = noise_level(fit_voxels(sample, model, field_hz))
    return *choose_phases(sample, model, field_hz, noise), noise


def slice_start(
    echoes: np.ndarray, model: EchoModel, sign: int | None, guide: np.ndarray | None
) -> np.ndarray:
    """Where the differentiable model begins: maps without swaps, but not yet refined.

    Args:
        echoes: Complex `(echo, y, z)`, as they were measured.
        model: A water-fat model.
        sign: The sign of precession, or None to leave it to the data.
        guide: `(y, z)` Hz, as in `search_field`.

    Returns:
        `(10, y, z)`: |W + F|, R2* in 1/s, the real part of F/(W + F), the field in Hz, the phase
        of W + F, the imaginary part of F/(W + F), 1 if W and F have separate phases, the odd-even
        phase, the sign, and 1 where ambiguous.
    """
    check_echo_times(model, True)
    shape, echoes = echoes.shape[1:], echoes[..., None].astype(np.complex64)
    guide = None if guide is None else guide[..., None]
    echoes, precession, search = searched(echoes, model, sign, guide)
    field, phases = search.field_hz, sampled_phases(echoes, model, search.field_hz, _SAMPLED)[0]

    rates, turns = model.decay_rates(_RATE_STEP), model.times[:, None] * field.ravel()
    decayed = model.species * np.exp(-rates[:, None, None] * model.times)
    demodulated = echoes.reshape(len(echoes), -1) * phasor(-2 * np.pi * turns)
    best, coefficients = phases.linear_fit(decayed, demodulated)
    water, fat = phases.amplitudes(coefficients)[0]
    total, apart = water + fat + 1e-9, phases is not COMMON_PHASE
    share = fat / total
    odd_even = precession.odd_even.radians(field.shape) if precession.odd_even else 0
    maps = [
        abs(total),
        rates[best],
        share.real,
        field,
        np.angle(total),
        apart * share.imag.clip(-1, 1),
    ]
    maps += [apart, odd_even, precession.sign, search.ambiguous]
    return np.stack([np.broadcast_to(np.ravel(x), field.size) for x in maps]).reshape(-1, *shape)
