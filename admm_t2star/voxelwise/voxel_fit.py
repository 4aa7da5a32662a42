"""The fit of each voxel's complex echoes, from a field that is already on the right branch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from admm_t2star.voxelwise.least_squares import deviation, gram, minimise
from admm_t2star.voxelwise.model import EchoModel, phasor, power
from admm_t2star.voxelwise.phases import COMMON_PHASE, Phases

# Voxels fitted together, so that their Jacobians stay in the cache.
_CHUNK = 4096
_STEPS = 5
_START_STEP = 0.25
# Noise may take a fat fraction this far beyond 0 and 100%. Only air lies further out.
_OVERSHOOT = 25.0


@dataclass(frozen=True)
class VoxelFit:
    """Fitted parameters, each of the voxels' shape unless stated.

    Attributes:
        amplitudes: `(species, ...)` real, W and F at TE = 0 in the units of the echoes.
        phases: `(species, ...)` radians at TE = 0; zero in a fit of magnitudes.
        field_hz: ψ in Hz; zero in a fit of magnitudes.
        r2star: 1/s.
        squared_residual: Summed over the echoes, in their units squared.
        r2star_deviation: The standard deviation of R2* in 1/s under noise of unit deviation.
        fraction_deviation: The fat fraction's standard deviation in percent under such noise.
        degrees_of_freedom: The real measurements of a voxel less its parameters.
    """

    amplitudes: np.ndarray
    phases: np.ndarray
    field_hz: np.ndarray
    r2star: np.ndarray
    squared_residual: np.ndarray
    r2star_deviation: np.ndarray
    fraction_deviation: np.ndarray
    degrees_of_freedom: int

    @property
    def fat_fraction(self) -> np.ndarray:
        """F / (W + F) in percent. Noise takes it a little beyond 0 and 100."""
        total = self.amplitudes.sum(0)
        fraction = 100 * self.amplitudes[1:].sum(0) / np.where(total > 0, total, np.inf)
        return fraction.clip(-_OVERSHOOT, 100 + _OVERSHOOT)

    def echoes(self, model: EchoModel) -> np.ndarray:
        """The fitted signal `(echo, ...)`, complex."""
        return model.echoes(self.amplitudes * phasor(self.phases), self.field_hz, self.r2star)

    def update(self, where: np.ndarray, other: "VoxelFit") -> None:
        """Overwrites the voxels of a bool mask with another fit, which is of those voxels alone."""
        for name, values in vars(other).items():
            if isinstance(values, np.ndarray):
                getattr(self, name)[..., where] = values


def fit_voxels(
    echoes: np.ndarray,
    model: EchoModel,
    field_hz: np.ndarray,
    field_weight: float = 0.0,
    phases: Phases = COMMON_PHASE,
) -> VoxelFit:
    """Minimise ‖echoes - model‖² + (field_weight · (ψ - field_hz))² in each voxel.

    Args:
        echoes: `(echo, ...)` complex, with the model's sign of precession and no odd-even phase.
        model: The signal model.
        field_hz: `(...)` Hz, the start, as from `search_field`.
        field_weight: The noise's deviation over that of ψ about `field_hz`, in units of the
            echoes per Hz. It keeps ψ from straying where the signal is gone after an echo or two.
        phases: How the phases of water and fat are fitted.
    """
    fields, species = np.ravel(field_hz).astype(np.float32), len(model.species)
    return fit_in_chunks(
        lambda chunk, indices: _fit_chunk(chunk, model, fields[indices], field_weight, phases),
        echoes,
        species,
        freedom=2 * len(echoes) - phases.count(species) - 2,
    )


def fit_in_chunks(
    fit: Callable[[np.ndarray, np.ndarray], np.ndarray],
    echoes: np.ndarray,
    species: int,
    freedom: int,
) -> VoxelFit:
    """Applies `fit` to the voxels of `(echo, ...)` that are not all zero, a chunk at a time.

    `fit` takes `(echo, voxel)` echoes and their flat indices. It returns the maps of a `VoxelFit`
    in their order, stacked as `(map, voxel)`.
    """
    flat = echoes.reshape(len(echoes), -1)
    maps = np.zeros((2 * species + 5, flat.shape[1]), np.float32)
    measured = np.flatnonzero(flat.any(0))
    for first in range(0, len(measured), _CHUNK):
        some = measured[first : first + _CHUNK]
        maps[:, some] = fit(flat.take(some, 1), some)
    maps = maps.reshape(len(maps), *echoes.shape[1:])
    amplitudes, phases = maps[:species], maps[species : 2 * species]
    field, r2star, squares, r2star_sd, fat_sd = maps[2 * species :]
    return VoxelFit(amplitudes, phases, field, r2star, squares, r2star_sd, fat_sd, freedom)


def signal_and_jacobian(
    model: EchoModel, phases: Phases, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signal `(echo, voxel)` and its derivatives `(parameter, echo, voxel)`, both complex.

    Args:
        model: The signal model.
        phases: The meaning of the coefficients.
        parameters: `(parameter, voxel)`: the coefficients, then ψ in Hz and R2* in 1/s.
    """
    times, species = model.times.astype(np.float32)[:, None], model.species.T.astype(np.complex64)
    field, r2star = parameters[-2:]
    evolution = phasor(2 * np.pi * times * field) * np.exp(-r2star * times)
    amplitudes, derivatives = phases.amplitudes(parameters[:-2])
    signal = (species @ amplitudes) * evolution
    jacobian = np.empty((len(parameters), *signal.shape), np.complex64)
    np.multiply(species @ derivatives, evolution, out=jacobian[:-2])
    jacobian[-2], jacobian[-1] = 2j * np.pi * times * signal, -times * signal
    return signal, jacobian


def deviations(jacobian: np.ndarray, amplitudes: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """The standard deviations `(2, voxel)` of R2* in 1/s and fat in percent, under unit noise.

    Args:
        jacobian: `(parameter, row, voxel)` real, with the coefficients first and R2* last.
        amplitudes: `(species, voxel)` real, about 1 in all.
        derivatives: Of the amplitudes by the coefficients, `(coefficient, species, voxel)`.
    """
    normal = gram(jacobian)
    of_r2star, of_fraction = np.zeros((2, *normal.shape[1:]), normal.dtype)
    of_r2star[-1] = 1
    water, fat = amplitudes[0], amplitudes[1:].sum(0)
    slopes = water * derivatives[:, 1:].sum(1) - fat * derivatives[:, 0]
    of_fraction[: len(slopes)] = 100 * slopes / np.maximum((water + fat) ** 2, 1e-6)
    return np.stack([deviation(normal, of_r2star), deviation(normal, of_fraction)])


def _fit_chunk(
    echoes: np.ndarray, model: EchoModel, field: np.ndarray, weight: float, phases: Phases
) -> np.ndarray:
    # Each voxel is scaled to 1 and demodulated, so that single precision suffices.
    scale = abs(echoes).max(0).clip(1e-30).astype(np.float32)
    turns = phasor(-2 * np.pi * model.times[:, None] * field)
    echoes = (echoes / scale).astype(np.complex64) * turns
    weights = np.float32(weight) / np.maximum(scale, np.float32(weight))

    def linearise(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        signal, jacobian = signal_and_jacobian(model, phases, parameters)
        residual, prior = echoes - signal, np.zeros_like(parameters)[:, None]
        prior[-2] = weights
        return (
            np.concatenate([residual.real, residual.imag, -weights * parameters[-2:-1]]),
            np.concatenate([jacobian.real, jacobian.imag, prior], 1),
        )

    rates = model.decay_rates(_START_STEP)
    decayed = model.species * np.exp(-rates[:, None, None] * model.times)
    best, coefficients = phases.linear_fit(decayed, echoes)
    start = np.vstack([coefficients, np.zeros(len(best)), rates[best]]).astype(np.float32)
    upper = np.full((len(start), 1), np.inf)
    upper[-2] = 0.5 / np.diff(model.times).mean()
    lower = -upper
    lower[-1], upper[-1] = model.r2star_range
    parameters = minimise(linearise, start, lower, upper, _STEPS)

    residual, jacobian = linearise(parameters)
    amplitudes, angles = phases.polar(parameters[:-2])
    derivatives = (phases.amplitudes(parameters[:-2])[1] * phasor(-angles)).real
    return np.vstack(
        [
            scale * amplitudes,
            angles,
            field + parameters[-2],
            parameters[-1],
            power(residual[:-1]).sum(0) * scale**2,
            deviations(jacobian, amplitudes, derivatives) / scale,
        ]
    )
