"""What comes before any fit of water and fat: the sign, a field without swaps, the phases.

Water and fat share a phase at TE = 0 in principle. But an echo time that is not counted from the
pulse's true centre, or a readout that displaces fat, sets them apart, and one phase then biases R2*
in mixed voxels. So each scan is tested. Where the decay is fast, a phase of its own would let
fat take up the noise, so those voxels have no say, and take the lead that the others show.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.model import EchoModel, phasor, power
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
# The reach in voxels over which fast decays are pooled, and how far that may move their field.
_POOLED, _POOLED_PPM = 4, 0.5
_EVERY = 7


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
        `(12, y, z)`: |W + F|, R2* in 1/s, the real part of F/(W + F), the field in Hz, the phase
        of W + F, the imaginary part of F/(W + F), 1 if W and F have separate phases, the odd-even
        phase, the sign, 1 where ambiguous, the lead of fat where the phases are not separate, and
        the error in the phase of the first echo.
    """
    check_echo_times(model, True)
    shape, echoes = echoes.shape[1:], echoes[..., None].astype(np.complex64)
    guide = None if guide is None else guide[..., None]
    echoes, precession, search = searched(echoes, model, sign, guide)
    field = search.field_hz
    phases, lead, _ = sampled_phases(echoes, model, field, _SAMPLED)
    demodulated = echoes * phasor(-2 * np.pi * model.times[:, None, None, None] * field)

    def linear_fit(model: EchoModel, phases: Phases) -> list[np.ndarray]:
        rates = model.decay_rates(_RATE_STEP)
        decayed = model.species * np.exp(-rates[:, None, None] * model.times)
        best, coefficients = phases.linear_fit(decayed, demodulated.reshape(len(echoes), -1))
        return [rates[best], *phases.amplitudes(coefficients)[0]]

    found, held = linear_fit(model, phases), np.zeros(field.size, bool)
    if phases is not COMMON_PHASE:
        held = decays_fast(found[0].reshape(field.shape), echoes, model).ravel()
        pairs = zip(linear_fit(with_lead(model, lead), COMMON_PHASE), found, strict=True)
        found = [np.where(held, *pair) for pair in pairs]
    r2star, water, fat = found
    total, apart = water + fat + 1e-9, ~held & (phases is not COMMON_PHASE)
    share = fat / total
    maps = [abs(total), r2star, share.real, field, np.angle(total), apart * share.imag.clip(-1, 1)]
    odd_even, first_echo = precession.phase_errors(field.shape)
    maps += [apart, odd_even, precession.sign, search.ambiguous, held * lead, first_echo]
    return np.stack([np.broadcast_to(np.ravel(x), field.size) for x in maps]).reshape(-1, *shape)


def decays_fast(r2star: np.ndarray, echoes: np.ndarray, model: EchoModel) -> np.ndarray:
    """Bool `(x, y, z)`, where the local mean of `r2star` is beyond the model's `fast_decay`."""
    first = abs(echoes[0])
    weight = power(first / (first.max() or 1))
    return local_sum(weight * (r2star - model.fast_decay), 2) > 0


def pooled_field(
    field_hz: np.ndarray, fast: np.ndarray, echoes: np.ndarray, model: EchoModel, noise: float
) -> np.ndarray:
    """The field `(x, y, z)` in Hz, fitted again in the `fast` voxels to their local mean echoes.

    In one such voxel, a field a little too low and some fat fit about as well as the truth. The
    search allows no negative fat, so noise pushes it that way, and a lean liver would read fatty.
    """
    count = local_sum(fast.astype(np.float32), _POOLED).clip(1)
    smooth = local_sum(field_hz * fast, _POOLED) / count
    # A step between neighbours, as at a swap, must not be smoothed.
    centre = np.where(abs(smooth - field_hz) < model.frequency, smooth, field_hz)
    first = echoes[0] * fast * phasor(-2 * np.pi * model.times[0] * centre)
    shared = -np.angle(local_sum(first, 1))
    # Neighbours share most of their sums, so a few of them are enough to fit.
    some = np.zeros_like(fast)
    some.flat[np.flatnonzero(fast)[::_EVERY]] = True
    sums = [
        local_sum(echo * fast * phasor(shared - 2 * np.pi * time * centre), _POOLED)[some]
        for echo, time in zip(echoes, model.times.tolist(), strict=True)
    ]
    weight = noise / (_POOLED_PPM * model.frequency)
    change = np.zeros_like(count)
    change[some] = fit_voxels(sums / np.sqrt(count[some]), model, change[some], weight).field_hz
    change = local_sum(change, _POOLED) / local_sum(some.astype(np.float32), _POOLED).clip(1)
    return np.where(fast, centre + change, field_hz)


def with_lead(model: EchoModel, radians: float) -> EchoModel:
    """The model in which fat leads water by this phase at TE = 0."""
    return replace(model, species=model.species * np.exp(1j * np.c_[[0, radians]]))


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
    # Noise must not have made the mixture, as it does wherever the decay may be fast.
    lesser = np.minimum(fit.fat_fraction, 100 - fit.fat_fraction)
    mixed = lesser > np.maximum(_MIXED_PERCENT, 3 * noise * fit.fraction_deviation)
    mixed &= (
        fit.r2star + np.maximum(fit.r2star, 2 * noise * fit.r2star_deviation) < model.fast_decay
    )
    if mixed.sum() < _FEWEST_MIXED:
        return COMMON_PHASE, 0.0
    turns = np.exp(1j * (fit.phases[1] - fit.phases[0])[mixed])
    lead = float(np.angle(turns.mean()))
    significant = abs(turns.imag.mean()) > _SIGNIFICANT * turns.imag.std() / np.sqrt(len(turns))
    return SEPARATE_PHASES if significant and abs(lead) > _APART else COMMON_PHASE, lead
