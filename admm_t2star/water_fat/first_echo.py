"""The error that eddy currents leave in the phase of the first echo, and that passes for fat.

The usual cure drops that phase in every voxel, and with it much of what a fast decay has to tell.
Here it is fitted as a smooth phase over the whole scan, and removed.
"""

from typing import NamedTuple

import numpy as np

from admm_t2star.fieldmap.odd_even import OddEvenPhase
from admm_t2star.fieldmap.phase_errors import (
    TERMS,
    SmoothPhase,
    Step,
    design_matrix,
    gauss_newton_step,
)
from admm_t2star.voxelwise.model import phasor
from admm_t2star.voxelwise.phases import SEPARATE_PHASES
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import Sample, best_fit
from admm_t2star.voxelwise.voxel_fit import VoxelFit

# An error must explain this share of the misfit, and this multiple of what chance would.
_LEAST_GAIN, _OVER_CHANCE = 0.1, 5.0
# Radians. An error of 0.01 moves the fat fraction by about a quarter of a point.
_SLIGHT, _SETTLED = 0.01, 0.003
_FITTED, _MOST_STEPS = 500, 8
# An odd-even phase is kept if the misfit is this much larger without it.
_NEEDED = 1.2


class PhaseErrors(NamedTuple):
    """The fit of a sample, and the errors that were removed before it."""

    odd_even: OddEvenPhase | None
    fit: VoxelFit
    first_echo: SmoothPhase | None = None


def with_first_echo(plain: PhaseErrors, sample: Sample, grid: ResidualGrid) -> PhaseErrors:
    """Adds any error of the first echo to what `fit_odd_even_phase` found in the sample.

    The two are fitted together, as each mimics the other. Three echoes cannot tell them apart.
    """
    (odd_even, fit, _), (count, voxels) = plain, sample.echoes.shape
    if count < 4 or not voxels:
        return plain
    model, design = grid.model, design_matrix(sample.positions)
    rows = 2 if odd_even else 1
    patterns = np.stack([np.arange(count) == 0, (-1) ** np.arange(count)])[:rows]
    start = np.zeros((rows, len(TERMS)))
    start[1:] = odd_even.coefficients if odd_even else 0

    def without(errors: np.ndarray) -> np.ndarray:
        return sample.echoes * phasor(-patterns[: len(errors)].T @ errors @ design.T)

    def size(coefficients: np.ndarray) -> float:
        return float(np.sqrt(np.mean((design @ coefficients) ** 2)))

    def is_clear(step: Step) -> bool:
        chance = start.size / (min(voxels, _FITTED) * (fit.degrees_of_freedom - 1))
        return (
            step.gain > max(_LEAST_GAIN, _OVER_CHANCE * chance) and size(step.change[0]) > _SLIGHT
        )

    def step_from(errors: np.ndarray) -> tuple[Step, float]:
        # Separate phases, so that fat which leads water at TE = 0 is not taken for an error.
        echoes, used = without(errors)[:, :_FITTED], patterns[: len(errors)]
        found = best_fit(echoes, grid, SEPARATE_PHASES)
        step = gauss_newton_step(echoes, model, found, design[:_FITTED], used, SEPARATE_PHASES)
        return step, float(np.median(found.squared_residual))

    def refined(errors: np.ndarray) -> tuple[np.ndarray, float]:
        for _ in range(_MOST_STEPS):
            step, misfit = step_from(errors)
            errors = errors + step.change
            if size(step.change[0]) < _SETTLED:
                break
        return errors, misfit

    # A spectrum that is a little off can pass for an error under one phase or two, hardly both.
    if not is_clear(gauss_newton_step(without(start), model, fit, design, patterns)):
        return plain
    if not is_clear(step := step_from(start)[0]):
        return plain
    errors, misfit = refined(start + step.change)
    if odd_even:
        alone, larger = refined(errors[:1])
        errors = alone if larger < _NEEDED * misfit else errors
    odd_even = OddEvenPhase(errors[1]) if len(errors) > 1 else None
    return PhaseErrors(odd_even, best_fit(without(errors), grid), SmoothPhase(errors[0]))
