"""The fit of water and fat to magnitudes alone, on top of the noise floor.

Magnitudes hardly tell a fat fraction from its complement, so the answer is the one with more
water than fat.
"""

from typing import Protocol

import numpy as np

from admm_t2star.voxelwise.least_squares import minimise
from admm_t2star.voxelwise.model import EchoModel, power
from admm_t2star.voxelwise.voxel_fit import VoxelFit, deviations, fit_in_chunks

_STEPS = 6
_START_STEP = 0.15
_START_FRACTIONS = np.linspace(0, 0.48, 9)
# Noise may take the fraction below zero, so that its mean has no bias there.
_LEAST_FRACTION, _MOST_FRACTION = -0.25, 0.5


class Floor(Protocol):
    """The noise of magnitude images, in their units squared, as in a `NoiseFloor`."""

    @property
    def variance(self) -> float:
        """The variance of a magnitude far above the floor."""

    @property
    def power(self) -> float:
        """The mean square of a magnitude without signal: 2 × variance × independent coils."""


def fit_magnitudes(
    magnitudes: np.ndarray, model: EchoModel, floor: Floor | None = None
) -> VoxelFit:
    """Minimise ‖magnitudes - mean magnitude of the model in noise‖² in each voxel.

    Args:
        magnitudes: `(echo, ...)` real.
        model: A water-fat model.
        floor: The noise; None to fit without a floor.

    Returns:
        A fit with fat fractions of at most 50%, and with zeros for the phases and the field.
    """
    noise = (floor.variance, floor.power) if floor else (0.0, 0.0)
    return fit_in_chunks(
        lambda chunk, _: _fit_chunk(chunk.astype(np.float32), model, *noise),
        magnitudes,
        species=2,
        freedom=len(magnitudes) - 3,
    )


def _fit_chunk(
    magnitudes: np.ndarray, model: EchoModel, variance: float, floor: float
) -> np.ndarray:
    scale = np.maximum(abs(magnitudes).max(0), np.float32(max(1e-3 * floor**0.5, 1e-18)))
    magnitudes = magnitudes / scale
    floors, variances = floor / scale**2, min(variance, floor) / scale**2
    times = model.times.astype(np.float32)[:, None]
    contrast = (model.species[1] - 1).astype(np.complex64)[:, None]

    def linearise(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, fraction, r2star = parameters
        mixture, decay = 1 + fraction * contrast, np.exp(-2 * r2star * times)
        unit = power(mixture) * decay
        mean_square = total**2 * unit + floors + 1e-12
        # A magnitude's variance falls to half at the floor, and its mean squared is the rest.
        mean = np.sqrt(mean_square - variances * (1 - floors / (2 * mean_square)))
        by_fraction = total * decay * (mixture.conj() * contrast).real
        jacobian = np.stack([unit, by_fraction, -times * total * unit]) * (total / mean)
        return magnitudes - mean, jacobian

    rates = model.decay_rates(_START_STEP)
    mixtures = abs(1 + _START_FRACTIONS[:, None] * contrast.T)
    curves = (mixtures[:, None] * np.exp(-rates * times).T).reshape(-1, len(times))
    norms = np.linalg.norm(curves, axis=1)
    above_floor = np.sqrt(np.maximum(magnitudes**2 - floors, magnitudes**2 / 16))
    matches = above_floor.T @ (curves.T / norms).astype(np.float32)
    best = matches.argmax(1)
    fraction, rate = np.divmod(best, len(rates))
    start = np.stack([matches.max(1) / norms[best], _START_FRACTIONS[fraction], rates[rate]])
    bounds = np.array([(0, np.inf), (_LEAST_FRACTION, _MOST_FRACTION), model.r2star_range])
    parameters = minimise(linearise, start.astype(np.float32), bounds[:, :1], bounds[:, 1:], _STEPS)

    residual, jacobian = linearise(parameters)
    total, fraction, r2star = parameters
    shares = np.stack([1 - fraction, fraction])
    spreads = deviations(jacobian, total * shares, np.array([shares, [-total, total]]))
    phases_and_field, squares = np.zeros((3, len(total))), power(residual).sum(0) * scale**2
    return np.vstack([scale * total * shares, phases_and_field, r2star, squares, spreads / scale])
