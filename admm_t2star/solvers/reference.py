"""The reference maps of a fully sampled scan."""

from dataclasses import replace

import torch
from torch import Tensor

from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, magnitude, power
from admm_t2star.solvers.noise_propagation import NINETY_PERCENT, noise_in_decays, r2star_deviation
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.steps.decay import above_noise_floor, plain_fit, solution_from
from admm_t2star.solvers.steps.equalise import least_squares


def fit_echoes(echoes: Tensor, echo_times: Tensor, noise: Tensor) -> Solution:
    """The paper's weighted fit of complex echoes, less those in the noise floor, with no prior."""
    sizes = magnitude(echoes)
    maps = plain_fit(sizes, echo_times, above_noise_floor(sizes, noise))
    return solution_from(maps, echoes, echo_times, converged=True)


@torch.no_grad()
def solve_reference(problem: Problem) -> Solution:
    """Exact mode with all weights at zero: least-squares echoes, then the plain fit.

    The uncertainty is that of the noise, and is given for Cartesian data, where noise stays white.
    """
    encoding, times, noise = problem.encoding, problem.echo_times, problem.noise
    if not isinstance(encoding, CartesianSense):
        return fit_echoes(least_squares(problem), times, noise)
    # With every sample acquired, AᴴA is diagonal.
    coverage = power(encoding.maps).sum(1, keepdim=True).clamp(min=SIGNAL_FLOOR**2)
    echoes = encoding.adjoint(problem.kspace) / coverage
    sizes = magnitude(echoes)
    kept, white = above_noise_floor(sizes, noise), sizes * coverage.sqrt()
    seen = noise_in_decays(white, times, noise)
    # Noise adds its power to an echo, and would pass for signal that steadies the fit.
    signal = (white.square() - seen.view(-1, 1, 1, 1) ** 2).maximum(white.square() / 4).sqrt()
    deviation = r2star_deviation(signal, times, seen, kept)
    return replace(fit_echoes(echoes, times, noise), uncertainty=NINETY_PERCENT * deviation)
