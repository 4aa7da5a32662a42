"""Maps with no prior: the fit of given echoes, and the reference of a fully sampled scan."""

from dataclasses import replace

import torch
from torch import Tensor

from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.elementwise import SIGNAL_FLOOR, magnitude, power
from admm_t2star.solvers.data_term import SenseStart
from admm_t2star.solvers.noise_propagation import NINETY_PERCENT, noise_in_decays, r2star_deviation
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.updates.parameters import TruncatedFit


def fit_echoes(
    echoes: Tensor, echo_times: Tensor, noise: Tensor, signal: SignalModel | None = None
) -> Solution:
    """The voxelwise fit of complex echoes of about 1, without those in the noise floor."""
    signal = signal or MonoExponential()
    observed = signal.observed(echoes)
    maps = signal.fit(observed, echo_times, _kept(signal, observed, noise))[0]
    return replace(Solution.of(signal, maps, echoes, echo_times), converged=True)


@torch.no_grad()
def solve_reference(problem: Problem) -> Solution:
    """Exact mode with all weights at zero: least-squares echoes, then the voxelwise fit.

    The uncertainty is that of the noise, and is given for Cartesian data, where noise stays white.
    """
    encoding, times, noise = problem.encoding, problem.echo_times, problem.noise
    if not isinstance(encoding, CartesianSense):
        return fit_echoes(SenseStart()(problem), times, noise)
    # With every sample acquired, AᴴA is diagonal.
    coverage = power(encoding.maps).sum(1, keepdim=True).clamp(min=SIGNAL_FLOOR**2)
    echoes = encoding.adjoint(problem.kspace) / coverage
    magnitudes = magnitude(echoes)
    kept, white = _kept(MonoExponential(), magnitudes, noise), magnitudes * coverage.sqrt()
    seen = noise_in_decays(white, times, noise)
    # Noise adds its power to an echo, and would pass for signal that steadies the fit.
    signal = (white.square() - seen.view(-1, 1, 1, 1) ** 2).maximum(white.square() / 4).sqrt()
    deviation = r2star_deviation(signal, times, seen, kept)
    return replace(fit_echoes(echoes, times, noise), uncertainty=NINETY_PERCENT * deviation)


def _kept(signal: SignalModel, observed: Tensor, noise: Tensor) -> Tensor:
    return signal.above_floor(observed, TruncatedFit.floor * noise.view(-1, 1, 1, 1))
