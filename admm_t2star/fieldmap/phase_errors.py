"""Errors of phase that the readout leaves in some echoes, and that are smooth in space.

Each is a polynomial up to second order, times a pattern over the echoes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from admm_t2star.voxelwise.least_squares import gram, solve
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.phases import COMMON_PHASE, Phases
from admm_t2star.voxelwise.sample import coordinates
from admm_t2star.voxelwise.voxel_fit import VoxelFit, signal_and_jacobian

# A squared residual of a voxel with unit energy, below which rounding is all that is left.
NEGLIGIBLE_MISFIT = 1e-7
# The axes that each term of the polynomial multiplies: (), (0,), (1,), (2,), (0, 0), ...
TERMS = [term for order in range(3) for term in combinations_with_replacement(range(3), order)]


@dataclass(frozen=True)
class SmoothPhase:
    """A polynomial in positions from -1 to 1 over the field of view.

    Attributes:
        coefficients: `(10,)` radians, of 1, x, y, z, xx, xy, xz, yy, yz and zz.
    """

    coefficients: np.ndarray

    def radians(self, shape: Sequence[int]) -> np.ndarray:
        """The phase on a grid `(x, y, z)` over the field of view."""
        axes = np.ix_(*(coordinates(np.arange(size), size).astype(np.float32) for size in shape))
        theta = np.zeros(shape, np.float32)
        for coefficient, term in zip(self.coefficients.tolist(), _terms(axes), strict=True):
            theta += coefficient * term
        return theta


class Step(NamedTuple):
    """The change `(pattern, term)` of the polynomials, and the share of the misfit it removes."""

    change: np.ndarray
    gain: float


def design_matrix(positions: np.ndarray) -> np.ndarray:
    """The terms `(voxel, term)` of the polynomial at `(3, voxel)` positions."""
    return np.stack(np.broadcast_arrays(*_terms(positions)), 1)


def gauss_newton_step(
    echoes: np.ndarray,
    model: EchoModel,
    fit: VoxelFit,
    design: np.ndarray,
    patterns: np.ndarray,
    phases: Phases = COMMON_PHASE,
) -> Step:
    """A step in the polynomials, with each voxel's own parameters free.

    Args:
        echoes: `(echo, voxel)` complex, without the phases found so far.
        model: The signal model.
        fit: Its fit to those echoes. Voxels that it misses count for less.
        design: From `design_matrix`.
        patterns: `(pattern, echo)`, the multiple of each polynomial that each echo carries.
        phases: As in that fit.
    """
    own = np.vstack([phases.from_polar(fit.amplitudes, fit.phases), fit.field_hz, fit.r2star])
    signal, jacobian = signal_and_jacobian(model, phases, own)
    rows = np.concatenate([jacobian, 1j * patterns[..., None] * signal, [echoes - signal]])
    products, count = gram(np.concatenate([rows.real, rows.imag], 1)), len(own)
    # The Schur complement: what is left of the other rows once a voxel's parameters have moved.
    moved = np.stack([solve(products[:count, :count], row[:count]) for row in products[count:]])
    left = products[count:, count:] - np.einsum("apv,bpv->abv", products[count:, :count], moved)
    left /= fit.squared_residual + np.median(fit.squared_residual) + NEGLIGIBLE_MISFIT
    normal = np.block([[(design.T * entry) @ design for entry in row[:-1]] for row in left[:-1]])
    gradient = (left[:-1, -1] @ design).ravel()
    change = np.linalg.lstsq(normal, gradient, rcond=1e-6)[0]
    gain = change @ gradient / (left[-1, -1].sum() + NEGLIGIBLE_MISFIT)
    return Step(change.reshape(len(patterns), -1), float(gain))


def _terms(axes: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """The terms of the polynomial at positions along the three `axes`."""
    one = np.ones((), np.float32)
    return [reduce(np.multiply, (axes[axis] for axis in term), one) for term in TERMS]
