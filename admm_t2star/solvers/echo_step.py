"""ADMM update 1: the complex echo images U = Z·X, from the data, the prior and the split variable.

    minimise ‖Y − AU‖² + prior(U) + B(X − E) + (ρ/2)‖X − E‖²

`proximal_gradient` is the paper's solver. `conjugate_gradient` takes the prior as a Gaussian about
its own estimate, and gets further per product with AᴴA.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding
from admm_t2star.solvers.elementwise import inner, polar, relative_size
from admm_t2star.solvers.prox import Budget, fista_momentum

# From V, the phase factors Z, the length of the step and the last relative change, to U.
Shrinkage = Callable[[Tensor, Tensor, Tensor, float], Tensor]


@dataclass(frozen=True)
class Coupling:
    """The augmented terms of the Lagrangian: (ρ/2)‖X − anchor‖², where anchor = E − B/ρ."""

    rho: Tensor
    anchor: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Coupling":
        zero = like.real.new_zeros(())
        return cls(zero, zero)


def proximal_gradient(
    encoding: Encoding,
    zero_filled: Tensor,
    start: Tensor,
    coupling: Coupling,
    shrink: Shrinkage,
    budget: Budget,
) -> tuple[Tensor, float]:
    """FISTA from `start`. Returns U and its relative change in the last iteration."""
    kappa = 2 * encoding.norm_squared
    step = 1 / (kappa + coupling.rho)
    echoes, ahead, change, age = start, start, 1.0, 0
    for _ in range(budget.iterations):
        descended = ahead + (2 / kappa) * (zero_filled - encoding.normal(ahead))
        size, phase = polar(descended)
        target = (kappa * size + coupling.rho * coupling.anchor) * step
        previous, echoes = echoes, shrink(target, phase, step, change)
        movement = echoes - previous
        if budget.tolerance:
            change = relative_size(movement, echoes)
            if change < budget.tolerance:
                break
            if inner(ahead - echoes, movement).sum() > 0:
                age = 0  # the momentum points uphill
        ahead = echoes + fista_momentum(age) * movement
        age += 1
    return echoes, change


def conjugate_gradient(
    encoding: Encoding,
    zero_filled: Tensor,
    estimate: Tensor,
    covariance: Callable[[Tensor], Tensor],
    penalty: Tensor,
    coupling: Coupling,
    iterations: int,
) -> Tensor:
    """Minimise ‖Y − AU‖² + penalty·‖U − estimate‖²_C⁻¹ + (ρ/2)‖U − Z·anchor‖².

    Z is the phase of `estimate`. The covariance C is also the preconditioner, so its inverse is
    never needed: C⁻¹ times the search direction follows from the same recurrence.
    """
    half_rho = coupling.rho / 2
    size, phase = polar(estimate)
    residual = zero_filled - encoding.normal(estimate) + half_rho * (coupling.anchor - size) * phase
    echoes, whitened = estimate, residual
    direction = covariance(residual)
    energy = inner(residual, direction)
    tiny = torch.finfo(energy.dtype).tiny ** 0.5
    for iteration in range(iterations):
        response = _add(_add(encoding.normal(direction), half_rho, direction), penalty, whitened)
        length = energy / (inner(direction, response) + tiny)
        echoes = _add(echoes, length, direction)
        if iteration + 1 == iterations:
            break
        residual = _add(residual, -length, response)
        preconditioned = covariance(residual)
        previous, energy = energy, inner(residual, preconditioned)
        ratio = energy / (previous + tiny)
        direction = _add(preconditioned, ratio, direction)
        whitened = _add(residual, ratio, whitened)
    return echoes


def _add(base: Tensor, factor: Tensor, other: Tensor) -> Tensor:
    """base + factor·other, for a real factor per slice, without promoting it to complex."""
    parts = torch.addcmul(
        torch.view_as_real(base).flatten(1), factor.view(-1, 1), torch.view_as_real(other).flatten(1)
    )
    return torch.view_as_complex(parts.view(*base.shape, 2))
