"""What comes before any fit of water and fat: the sign, a field without swaps, the phases.

Water and fat share a phase at TE = 0 in principle. But an echo time that is not counted from the
pulse's true centre, or a readout that displaces fat, sets them apart, and one phase then biases R2*
in mixed voxels. So each scan is tested.
"""

from collections.abc import Sequence

import numpy as np

from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.noise import noise_level
from admm_t2star.voxelwise.phases import COMMON_PHASE, SEPARATE_PHASES, Phases
from admm_t2star.voxelwise.sample import at, bright_voxels, sample_indices
from admm_t2star.voxelwise.voxel_fit import fit_voxels
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.field_search import FieldSearch, search_field
from admm_t2star.water_fat.precession import Precession, find_precession

_SAMPLED = 2000
_RATE_STEP = 0.4
_FEWEST_MIXED = 30
_MIXED_PERCENT = 20
# Radians between water and fat in mixed voxels, and the standard errors that this must exceed.
_APART, _SIGNIFICANT = 0.15, 4.0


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


def choose_phases(
    echoes: np.ndarray, model: EchoModel, field_hz: np.ndarray, noise: float
) -> tuple[Phases, float]:
    """One phase for water and fat, unless mixed voxels agree that the two differ.

    Args:
        echoes: `(echo, voxel)` complex, a sample of tissue, as `fit_voxels` takes them.
        model: A water-fat model.
        field_hz: `(voxel,)` Hz, from `search_field`.
        noise: The deviation of a real or an imaginary part, in the units of the echoes.

    Returns:
        The `phases` to give to `fit_voxels`, and the phase in radians by which fat leads water.
    """
    fit = fit_voxels(echoes, model, field_hz, phases=SEPARATE_PHASES)
    # Noise must not have made the mixture, as it can where the decay is fast.
    lesser = np.minimum(fit.fat_fraction, 100 - fit.fat_fraction)
    mixed = lesser > np.maximum(_MIXED_PERCENT, 3 * noise * fit.fraction_deviation)
    if mixed.sum() < _FEWEST_MIXED:
        return COMMON_PHASE, 0.0
    turns = np.exp(1j * (fit.phases[1] - fit.phases[0])[mixed])
    lead = float(np.angle(turns.mean()))
    significant = abs(turns.imag.mean()) > _SIGNIFICANT * turns.imag.std() / np.sqrt(len(turns))
    return SEPARATE_PHASES if significant and abs(lead) > _APART else COMMON_PHASE, lead
