"""The phase by which the odd and even echoes of a bipolar readout differ.

Echo n carries (-1)ⁿ θ, counting from 0. Gradient delays make θ linear along the readout, and eddy
currents add a little of the other terms up to second order. The ramp is found by a search along
each axis, which needs no field map, and all terms are then fitted by Gauss-Newton steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from admm_t2star.voxelwise.least_squares import deviation, gram, solve
from admm_t2star.voxelwise.model import EchoModel, phasor, power
from admm_t2star.voxelwise.phases import COMMON_PHASE, SEPARATE_PHASES
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import Sample, best_fit, coordinates
from admm_t2star.voxelwise.voxel_fit import VoxelFit, fit_voxels, signal_and_jacobian

_FITTED, _SEARCHED, _FEWEST = 400, 160, 60
# Trial values of θ over half a turn. Beyond that, it only changes the sign of all echoes.
_ANGLES = 12
# Radians at the edge of the field of view, for echoes up to 5 samples off the centre of k-space.
_SLOPES = np.linspace(-16, 16, 161)
# θ is real if it leaves less than these shares of a typical voxel's misfit in phase, before each
# Gauss-Newton step. So the fit of monopolar data ends after one step.
_MOST_LEFT = (10.0, 0.8, 0.5)
# Three echoes of water and fat leave one degree of freedom, so a false θ can halve the misfit.
_MOST_LEFT_IF_NEARLY_EXACT = (10.0, 0.8, 0.5, 0.4, 0.3)
_NEGLIGIBLE_MISFIT = 1e-7
# The share of a voxel's energy charged for a field that turns once between echoes, and half that
# for a quarter turn of θ at the centre. With few echoes, such pairs fit as well as the truth.
_OFF_CENTRE = 0.05
# The axes that each term of the polynomial multiplies: (), (0,), (1,), (2,), (0, 0), ...
_TERMS = [term for order in range(3) for term in combinations_with_replacement(range(3), order)]


@dataclass(frozen=True)
class OddEvenPhase:
    """θ, a polynomial in positions from -1 to 1 over the field of view.

    Attributes:
        coefficients: `(10,)` radians, of 1, x, y, z, xx, xy, xz, yy, yz and zz.
    """

    coefficients: np.ndarray

    def radians(self, shape: Sequence[int]) -> np.ndarray:
        """θ on a grid `(x, y, z)` over the field of view."""
        axes = np.ix_(*(coordinates(np.arange(size), size).astype(np.float32) for size in shape))
        theta = np.zeros(shape, np.float32)
        for coefficient, term in zip(self.coefficients.tolist(), _terms(axes), strict=True):
            theta += coefficient * term
        return theta

    def remove(self, echoes: np.ndarray) -> np.ndarray:
        """Complex `(echo, x, y, z)` without the phase."""
        return alternated(echoes, -self.radians(echoes.shape[1:]))


def find_odd_even_phase(echoes: np.ndarray, model: EchoModel) -> OddEvenPhase | None:
    """The odd-even phase, or None if the data show none, as under a monopolar readout.

    Under even spacing, a quarter turn of θ equals half a period of the field. Of those two
    answers, this gives the one with the field, and θ at the centre, nearer to zero.

    Args:
        echoes: `(echo, x, y, z)` complex, with the model's sign of precession. The readout may be
            along any axis, or across a single slice.
        model: Either signal model. Both need three echoes, and water and fat are surer with four.
    """
    return fit_odd_even_phase(Sample.of(echoes, _FITTED), ResidualGrid(model))[0]


def fit_odd_even_phase(sample: Sample, grid: ResidualGrid) -> tuple[OddEvenPhase | None, VoxelFit]:
    """As `find_odd_even_phase`, with the fit of the sample once that phase is removed."""
    model, plain = grid.model, best_fit(sample.echoes, grid)
    if plain.degrees_of_freedom < 1 or sample.echoes.shape[1] < _FEWEST:
        return None, plain
    # A sample is in random order, so its first voxels are a sample too.
    terms = np.stack(np.broadcast_arrays(*_terms(sample.positions)), 1)
    measured, design = sample.echoes[:, :_FITTED], terms[:_FITTED]
    before = np.median(_phase_misfit(sample.echoes, model, plain)[:_FITTED])
    coefficients = _search_ramp(sample, grid)
    is_nearly_exact = plain.degrees_of_freedom == 1
    for most_left in _MOST_LEFT_IF_NEARLY_EXACT if is_nearly_exact else _MOST_LEFT:
        echoes = alternated(measured, -design @ coefficients)
        fit = best_fit(echoes, grid)
        if np.median(_phase_misfit(echoes, model, fit)) + _NEGLIGIBLE_MISFIT > most_left * before:
            return None, plain
        coefficients = coefficients + _gauss_newton_step(echoes, model, fit, design)
    if model.period:
        centred = np.cos(2 * np.pi * fit.field_hz / model.period).mean()
        coefficients[0] += np.pi / 2 * (centred + np.cos(2 * coefficients[0]) < 0)
    coefficients[0] -= np.pi * np.rint(coefficients[0] / np.pi)
    echoes = alternated(sample.echoes, -terms @ coefficients)
    fit = best_fit(echoes, grid)
    if is_nearly_exact:  # separate phases would fit exactly
        return OddEvenPhase(coefficients), fit
    # Fat that leads water at TE = 0 mimics θ. A real θ also helps when their phases are free.
    without, with_theta = (
        fit_voxels(values[:, :_FITTED], model, start.field_hz[:_FITTED], phases=SEPARATE_PHASES)
        for values, start in ((sample.echoes, plain), (echoes, fit))
    )
    if np.median(with_theta.squared_residual) > np.median(without.squared_residual):
        return None, plain
    return OddEvenPhase(coefficients), fit


def _terms(axes: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """The terms of the polynomial at positions along the three `axes`."""
    one = np.ones((), np.float32)
    return [reduce(np.multiply, (axes[axis] for axis in term), one) for term in _TERMS]


def alternated(echoes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Complex `(echo, ...)` with (-1)ⁿ θ added to the phase of echo n, for θ in radians."""
    result, turn = echoes.astype(np.complex64), phasor(theta)
    result[::2] *= turn
    result[1::2] *= turn.conj()
    return result


def _search_ramp(sample: Sample, grid: ResidualGrid) -> np.ndarray:
    """The coefficients of the offset and the ramp along one axis that leave the least residual."""
    echoes, positions = sample.echoes[:, :_SEARCHED], sample.positions[:, :_SEARCHED]
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    trials = np.concatenate([alternated(echoes, -angle) for angle in angles], 1)
    turns = grid.fields * np.diff(grid.model.times).mean()
    off_centre = (_OFF_CENTRE * np.minimum(turns**2, 1)).astype(np.float32)
    costs = (grid.residuals(trials) + off_centre).min(1).reshape(_ANGLES, -1)
    # As a Fourier series in θ, each voxel's cost can be summed along every ramp at once.
    orders = 2 * np.arange(1, _ANGLES // 2)
    series = np.fft.rfft(costs, axis=0)[1 : _ANGLES // 2].astype(np.complex64)
    ramps = _SLOPES[:, None] * positions[:, None]
    summed = [phasor(order * ramps) @ term for order, term in zip(orders, series, strict=True)]
    offsets = np.pi * np.arange(4 * _ANGLES) / (4 * _ANGLES)
    totals = (np.stack(summed, -1) @ phasor(orders[:, None] * offsets)).real
    totals += _OFF_CENTRE / 2 * costs.shape[1] * np.sin(offsets) ** 2
    # Along an axis of a few voxels, steep ramps alias onto gentle ones, which are preferred.
    totals += 1e-3 * np.ptp(totals) * abs(_SLOPES[:, None])
    axis, slope, offset = np.unravel_index(totals.argmin(), totals.shape)
    coefficients = np.zeros(len(_TERMS))
    coefficients[0], coefficients[1 + axis] = offsets[offset], _SLOPES[slope]
    return coefficients


def _gauss_newton_step(
    echoes: np.ndarray, model: EchoModel, fit: VoxelFit, design: np.ndarray
) -> np.ndarray:
    """Each voxel's own step in θ, with its other parameters free, fitted by the polynomial."""
    parameters = np.vstack([fit.amplitudes, fit.phases[0], fit.field_hz, fit.r2star])
    signal, jacobian = signal_and_jacobian(model, COMMON_PHASE, parameters)
    by_theta = 1j * (-1) ** np.arange(len(echoes))[:, None] * signal
    rows = np.concatenate([jacobian, [by_theta, echoes - signal]])
    products = gram(np.concatenate([rows.real, rows.imag], 1))
    normal, gradient = products[:-1, :-1], products[:-1, -1]
    spread = deviation(normal, np.eye(len(normal))[:, -1:] + np.zeros_like(gradient))
    noise = fit.squared_residual + np.median(fit.squared_residual) + _NEGLIGIBLE_MISFIT
    weights = 1 / (spread * np.sqrt(noise))
    steps = solve(normal, gradient)[-1]
    return np.linalg.lstsq(design * weights[:, None], steps * weights, rcond=1e-3)[0]


def _phase_misfit(echoes: np.ndarray, model: EchoModel, fit: VoxelFit) -> np.ndarray:
    """Each voxel's squared residual across the fitted signal, the part that θ can explain."""
    across = (echoes * phasor(-np.angle(fit.echoes(model)))).imag
    return power(across).sum(0)
