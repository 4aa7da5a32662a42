"""Reweighting the samples so that a few conjugate-gradient steps reach the data."""

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient

# The typical error of an estimate, beside tissue of 1. Coils that see less of it than of noise
# have nothing to add, and are not raised.
_TYPICAL_ERROR = 0.08
_WEAKEST_COIL = 0.004


def equalised(problem: Problem) -> tuple[Encoding, Tensor]:
    """A and AᴴY with each sample weighted by the inverse variance of its expected misfit.

    Weak virtual coils are raised to the level of strong ones, and samples count for less where
    neighbours repeat them, as in the calibration block. The eigenvalues of AᴴA then gather near 1.
    """
    encoding = problem.encoding
    maps = encoding.maps.flatten(2)
    energies, vectors = torch.linalg.eigh(maps @ maps.mH / maps.shape[2])
    floor = (problem.noise.detach()[:, None] / _TYPICAL_ERROR) ** 2 + _WEAKEST_COIL
    mixing = (vectors * (energies.clamp(min=0) + floor).rsqrt()[:, None]) @ vectors.mH
    # n coils relate the samples within an area of about n grid cells.
    radius = 0.49 * (maps.shape[1] - 1) ** 0.5
    weighted, factors = encoding.reweighted((mixing @ maps).view_as(encoding.maps), radius)
    samples = (mixing[:, None] @ problem.kspace.flatten(3)).view_as(problem.kspace)
    return weighted, weighted.adjoint(samples * factors[:, :, None].to(samples.dtype))


def least_squares(problem: Problem, iterations: int = 10) -> Tensor:
    """Echo images from parallel imaging alone; stopping early is their only regularisation."""
    encoding, zero_filled = equalised(problem)
    free, start = Coupling.none(zero_filled), torch.zeros_like(zero_filled)
    return conjugate_gradient(
        encoding, zero_filled, start, lambda images: images, free.rho, free, iterations
    )
