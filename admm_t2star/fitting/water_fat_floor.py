"""The noise floor of magnitudes that hold fat, whose beat one exponential would take for noise."""

import numpy as np
from torch import Tensor

from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.noise_floor import (
    EVIDENCE,
    LEAST_VARIANCE,
    MOST_COILS,
    best_power,
    floor_in_air,
    variance_in_space,
)
from admm_t2star.voxelwise.magnitude_fit import fit_magnitudes
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.noise import noise_level
from admm_t2star.voxelwise.sample import at, sample_indices

_SAMPLED, _FEWEST_DARKEST = 8000, 100
# A floor must also lower χ² by this share, and be this share of the last echo's power.
_LEAST_GAIN, _LEAST_SHARE = 0.2, 0.2
# The power of a floor over that of one coil, beyond which it is a sum of squares of several.
_SEVERAL_COILS = 2.0


def estimate_floor(
    magnitudes: Tensor, model: EchoModel, combined: int = 1
) -> tuple[NoiseFloor, str]:
    """The floor, and whether it is from "air", from the "decays", or that of "one coil".

    Args:
        magnitudes: `(slice, echo, y, z)`, about 1 in tissue in the first echo and 0 where masked.
        model: A water-fat model.
        combined: How many images are known to be in each sum of squares.
    """
    if air := floor_in_air(magnitudes, combined):
        return NoiseFloor(air.variance, max(air.power, 2 * air.variance)), "air"
    echoes = magnitudes.movedim(1, 0).numpy()
    tissue = at(echoes, sample_indices(echoes[:3].max(0) > 0.3, _SAMPLED))
    variance = max(variance_in_space(magnitudes), LEAST_VARIANCE)
    if len(tissue) > 3:  # three magnitudes are fitted exactly, with a floor or without
        # The model cannot fit magnitudes of more fat than water closely, and texture adds to the
        # differences in space, so the lesser of the two is the noise.
        fitted = noise_level(fit_magnitudes(tissue, model)) ** 2
        variance = max(min(variance, fitted), LEAST_VARIANCE)
        if power := _in_decays(tissue, model, variance, MOST_COILS * combined):
            return NoiseFloor(variance, power), "decays"
    return NoiseFloor.of_one_coil(variance), "one coil"


def without_excess_floor(magnitudes: np.ndarray, floor: NoiseFloor) -> np.ndarray:
    """Magnitudes with the noise power of one coil, for a fit that pairs them with their phase.

    A complex fit expects no more than that, but a sum of squares has that of all its coils.
    """
    if floor.power < _SEVERAL_COILS * 2 * floor.variance:
        return magnitudes
    excess = np.float32(floor.power - 2 * floor.variance)
    return np.sqrt(np.maximum(magnitudes**2 - excess, magnitudes**2 / 64))


def _in_decays(tissue: np.ndarray, model: EchoModel, variance: float, most_coils: int) -> float:
    """The power that best explains the fastest decays among `(echo, voxel)`, or 0."""
    darkest = tissue[:, tissue[-2:].sum(0).argsort()[: max(tissue.shape[1] // 20, _FEWEST_DARKEST)]]

    def fit_residual(power: float) -> float:
        squares = fit_magnitudes(darkest, model, NoiseFloor(variance, power)).squared_residual
        return float(np.minimum(squares / variance, 10 * len(darkest)).sum())

    def fit_residuals(powers: np.ndarray) -> np.ndarray:
        return np.array([fit_residual(power) for power in powers])

    last = float(np.mean(darkest[-1] ** 2))
    powers = 2 * variance * 2 ** np.arange(0.5, np.log2(2 * most_coils), 0.5)
    powers = powers[(powers > _LEAST_SHARE * last) & (powers < 2 * last)]
    if not len(powers):
        return 0.0
    power, residual = best_power(fit_residuals, powers, np.linspace(-0.3, 0.3, 7))
    plain = fit_residual(2 * variance)
    return power if plain - residual > max(EVIDENCE, _LEAST_GAIN * plain) else 0.0
