"""The phase by which the odd and even echoes of a bipolar readout differ.

Echo n carries (-1)ⁿ θ, counting from 0. Gradient delays make θ linear along the readout, and eddy
currents add a little of the other terms up to second order. The ramp is found by a search along
each axis, which needs no field map, and all terms are then fitted by Gauss-Newton steps.
"""

import numpy as np

from admm_t2star.fieldmap.phase_errors import (
    NEGLIGIBLE_MISFIT,
    TERMS,
    SmoothPhase,
    design_matrix,
    gauss_newton_step,
)
from admm_t2star.voxelwise.model import EchoModel, phasor, power
from admm_t2star.voxelwise.phases import SEPARATE_PHASES
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import Sample, best_fit
from admm_t2star.voxelwise.voxel_fit import VoxelFit, fit_voxels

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
# The share of a voxel's energy charged for a field that turns once between echoes, and half that
# for a quarter turn of θ at the centre. With few echoes, such pairs fit as well as the truth.
_OFF_CENTRE = 0.05
# How many times as wide a grid of fields is tried before θ is believed.
_FAR = 3.0


class OddEvenPhase(SmoothPhase):
    """θ, which even echoes gain and odd ones lose."""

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
    sample = Sample.of(echoes, _FITTED)
    odd_even, fit = fit_odd_even_phase(sample, ResidualGrid(model))
    if odd_even and not model.period:
        # Under uneven echoes, a field beyond the grid passes for θ and a field within it.
        far = best_fit(sample.echoes, ResidualGrid(model, _FAR)).squared_residual
        if np.median(far) < np.median(fit.squared_residual) / _MOST_LEFT[-1]:
            return None
    return odd_even


def fit_odd_even_phase(sample: Sample, grid: ResidualGrid) -> tuple[OddEvenPhase | None, VoxelFit]:
    """As `find_odd_even_phase`, with the fit of the sample once that phase is removed."""
    model, plain = grid.model, best_fit(sample.echoes, grid)
    if plain.degrees_of_freedom < 1 or sample.echoes.shape[1] < _FEWEST:
        return None, plain
    # A sample is in random order, so its first voxels are a sample too.
    terms = design_matrix(sample.positions)
    measured, design = sample.echoes[:, :_FITTED], terms[:_FITTED]
    before = np.median(_phase_misfit(sample.echoes, model, plain)[:_FITTED])
    coefficients, signs = _search_ramp(sample, grid), (-1) ** np.arange(len(measured))[None]
    is_nearly_exact = plain.degrees_of_freedom == 1
    for most_left in _MOST_LEFT_IF_NEARLY_EXACT if is_nearly_exact else _MOST_LEFT:
        echoes = alternated(measured, -design @ coefficients)
        fit = best_fit(echoes, grid)
        if np.median(_phase_misfit(echoes, model, fit)) + NEGLIGIBLE_MISFIT > most_left * before:
            return None, plain
        coefficients += gauss_newton_step(echoes, model, fit, design, signs).change[0]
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
    coefficients = np.zeros(len(TERMS))
    coefficients[0], coefficients[1 + axis] = offsets[offset], _SLOPES[slope]
    return coefficients


def _phase_misfit(echoes: np.ndarray, model: EchoModel, fit: VoxelFit) -> np.ndarray:
    """Each voxel's squared residual across the fitted signal, the part that θ can explain."""
    across = (echoes * phasor(-np.angle(fit.echoes(model)))).imag
    return power(across).sum(0)
