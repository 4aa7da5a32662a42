"""Water, fat, R2* and the field from a volume of echo images.

In the final fit, the field's smoothness adds a prior to a voxel's own echoes. Under heavy iron the
third echo is mostly noise, and two echoes cannot tell the field from fat. The prior is scaled by
the noise, so it leaves a voxel with ample signal alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.magnitude_fit import Floor, fit_magnitudes
from admm_t2star.voxelwise.model import EchoModel, power
from admm_t2star.voxelwise.noise import half_widths, noise_level
from admm_t2star.voxelwise.phases import COMMON_PHASE
from admm_t2star.voxelwise.sample import bright_voxels
from admm_t2star.voxelwise.tissue import find_signal
from admm_t2star.voxelwise.voxel_fit import VoxelFit, fit_voxels
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.maps import WaterFatMaps
from admm_t2star.water_fat.start import (
    decays_fast,
    pooled_field,
    sampled_phases,
    searched,
    with_lead,
)

_SAMPLED = 4000
# The deviation of a voxel's field about its local mean, and the reach of that mean in voxels.
_DEVIATION_PPM, _REACH = 0.1, 3


def separate(
    echoes: np.ndarray,
    model: EchoModel,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    sign: int | None = None,
    floor: Floor | None = None,
    guide: np.ndarray | None = None,
) -> WaterFatMaps:
    """Fit (W + F · fat(t)) · exp((2πi ψ - R2*) t) to every voxel, without swaps.

    Args:
        echoes: `(echo, x, y, z)`, complex, or real for magnitudes alone. Any of the three axes may
            have one voxel.
        model: From `water_fat_model`.
        voxel_size: Along x, y and z. Only the ratios matter.
        sign: The sign of precession, 1 or -1, to override the data; see `Precession`.
        floor: The noise floor of magnitudes, in their units. Complex echoes have none.
        guide: A field to stay near, as in `search_field`.

    Raises:
        InputError: The echoes are not finite images, or cannot tell fat from water.
    """
    if echoes.ndim != 4 or len(echoes) != len(model.times):
        raise InputError(
            f"the images have the shape {echoes.shape}; give (echo, x, y, z) with "
            f"{len(model.times)} echoes, one for each echo time"
        )
    if not np.isfinite(echoes).all():
        raise InputError("the images hold NaN or infinity; set those voxels to zero")
    check_echo_times(model, np.iscomplexobj(echoes))
    if np.iscomplexobj(echoes):
        return _from_complex(echoes, model, voxel_size, sign, guide)
    signal = echoes[:3].max(0) > 2 * floor.power**0.5 if floor else bright_voxels(echoes)
    return _maps(echoes, fit_magnitudes(echoes, model, floor), signal)


def _from_complex(
    echoes: np.ndarray,
    model: EchoModel,
    voxel_size: Sequence[float],
    sign: int | None,
    guide: np.ndarray | None,
) -> WaterFatMaps:
    echoes, precession, search = searched(echoes, model, sign, guide, voxel_size)
    start, signal = search.field_hz, find_signal(echoes)
    if model.period:
        start = unwrap_field(start, abs(echoes[0]) * signal, model.period, voxel_size)

    phases, lead, noise = sampled_phases(echoes, model, start, _SAMPLED, signal)
    start, field_weight = field_prior(start, echoes, model, noise)
    fit = fit_voxels(echoes, model, start, field_weight, phases)
    lead = 0.0 if phases is COMMON_PHASE else lead
    leading, fast = with_lead(model, lead), signal & decays_fast(fit.r2star, echoes, model)
    if fast.any():
        pooled = pooled_field(start, fast, echoes, leading, noise)
        held = fit_voxels(echoes[:, fast], leading, pooled[fast], field_weight)
        # With fewer parameters, the same noise leaves more.
        squares = held.squared_residual * (fit.degrees_of_freedom / held.degrees_of_freedom)
        turned = held.phases + np.c_[[0, lead]]
        fit.update(fast, replace(held, phases=turned, squared_residual=squares))
    if not fit.degrees_of_freedom:
        # Three echoes fit separate phases exactly, so a fit with a fixed lead must show the noise.
        common = fit_voxels(echoes, leading, start)
        fit = replace(fit, squared_residual=common.squared_residual, degrees_of_freedom=1)

    return replace(
        _maps(echoes, fit, signal),
        field_hz=fit.field_hz,
        ambiguous=search.ambiguous,
        fat_lead=None if phases is COMMON_PHASE else lead,
        precession=precession,
    )


def _maps(echoes: np.ndarray, fit: VoxelFit, signal: np.ndarray) -> WaterFatMaps:
    energy = sum(power(echo.astype(np.result_type(echo, np.float32))) for echo in echoes)
    residual = np.sqrt(fit.squared_residual / np.maximum(energy, 1e-30)).astype(np.float32)
    r2star_width, fraction_width = half_widths(fit, signal)
    return WaterFatMaps(
        water=fit.amplitudes[0],
        fat=fit.amplitudes[1],
        fat_fraction=fit.fat_fraction,
        r2star=fit.r2star,
        field_hz=None,
        phases=fit.phases,
        residual=residual,
        r2star_uncertainty=r2star_width,
        fat_fraction_uncertainty=fraction_width,
        signal=signal,
        ambiguous=np.zeros_like(signal),
        noise=noise_level(fit, signal),
        fat_lead=None,
        precession=None,
    )


def field_prior(
    field_hz: np.ndarray, echoes: np.ndarray, model: EchoModel, noise: float
) -> tuple[np.ndarray, float]:
    """The `field_hz` and `field_weight` to give to `fit_voxels`.

    Args:
        field_hz: `(x, y, z)` Hz, from `search_field`. It is drawn to its local mean as far as the
            echoes leave it open.
        echoes: `(echo, x, y, z)` complex, at least three.
        model: A water-fat model.
        noise: The deviation of a real or an imaginary part, in the units of the echoes.
    """
    if not noise:
        return field_hz, 0.0
    deviation = _DEVIATION_PPM * model.frequency
    radians = 2 * np.pi * float(model.times[2] - model.times[0]) * deviation
    # The precision of the field from the third echo's phase, relative to that of the prior.
    precision = local_sum(power(echoes[2] * (radians / noise)), 1) / 9 + 1e-6
    around = local_sum(precision * field_hz, _REACH) / local_sum(precision, _REACH)
    return field_hz + (around - field_hz) / (1 + precision), noise / deviation
