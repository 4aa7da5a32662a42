"""The reference maps of a fully sampled scan."""

import torch
from torch import Tensor

from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, magnitude, power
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
    """Exact mode with all weights at zero: least-squares echoes, then the plain fit."""
    encoding = problem.encoding
    if isinstance(encoding, CartesianSense):  # with every sample acquired, AᴴA is diagonal
        coverage = power(encoding.maps).sum(1, keepdim=True).clamp(min=SIGNAL_FLOOR**2)
        echoes = encoding.adjoint(problem.kspace) / coverage
    else:
        echoes = least_squares(problem)
    return fit_echoes(echoes, problem.echo_times, problem.noise)
