"""Where the differentiable water-fat model begins its fit of a slice."""

import numpy as np

from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.noise import noise_level
from admm_t2star.voxelwise.phases import COMMON_PHASE, Phases
from admm_t2star.voxelwise.sample import at, bright_voxels, sample_indices
from admm_t2star.voxelwise.voxel_fit import fit_voxels
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.field_search import search_field
from admm_t2star.water_fat.phase_check import choose_phases
from admm_t2star.water_fat.precession import find_precession

_SAMPLED = 2000
_RATE_STEP = 0.4


def slice_start(
    echoes: np.ndarray, model: EchoModel, sign: int | None, guide: np.ndarray | None
) -> np.ndarray:
    """Maps of complex `(echo, y, z)` echoes that are free of swaps, but not yet refined.

    Args:
        echoes: As they were measured.
        model: A water-fat model.
        sign: That of precession, or None to leave it to the data.
        guide: `(y, z)` Hz, as in `search_field`.

    Returns:
        `(10, y, z)`: |W + F|, R2* in 1/s, the real part of F/(W + F), the field in Hz, the phase
        of W + F, the imaginary part of F/(W + F), 1 if W and F have separate phases, the odd-even
        phase, the sign, and 1 where ambiguous.
    """
    check_echo_times(model, True)
    shape, echoes = echoes.shape[1:], echoes[..., None].astype(np.complex64)
    precession = find_precession(echoes, model, sign)
    echoes = precession.to_model(echoes)
    search = search_field(echoes, model, guide=None if guide is None else guide[..., None])
    field, phases = search.field_hz, _phases(echoes, model, search.field_hz)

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


def _phases(echoes: np.ndarray, model: EchoModel, field_hz: np.ndarray) -> Phases:
    sampled = sample_indices(bright_voxels(echoes), _SAMPLED)
    sample, field_hz = at(echoes, sampled), field_hz[sampled]
    return choose_phases(sample, model, field_hz, noise_level(fit_voxels(sample, model, field_hz)))[
        0
    ]
