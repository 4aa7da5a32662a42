"""ADMM update 1: the complex echo images U = Z·X, from the data, the prior and the split variable.

    minimise ‖Y − AU‖² + prior(U) + B(X − E) + (ρ/2)‖X − E‖²

`proximal_gradient` is the paper's solver. `conjugate_gradient` takes the prior as a Gaussian about
its own estimate, and gets further per product with AᴴA.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, inner, polar, relative_size
from admm_t2star.solvers.steps.prox import fista_momentum

# With more, the small errors of a warm-started prox build up and the iterates never settle.
_MOST_MOMENTUM = 0.9
# Near zero, a voxel's phase turns at the least push. Over many steps that swamps the gradient.
_DARK = 0.03
# From V, the phase factors Z and the length of the step, to U.
Shrinkage = Callable[[Tensor, Tensor, Tensor], Tensor]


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
    iterations: int,
    phase_gradient: bool = True,
) -> Iterator[tuple[Tensor, float]]:
    """FISTA from `start`, without end.

    After every `iterations` steps it yields U and its stationarity: the relative length of the
    last step without its momentum, which is zero only at a stationary point. Without
    `phase_gradient`, the gradient through the phase fades out where there is no signal.
    """
    kappa = 2 * max(encoding.norm_squared, SIGNAL_FLOOR)
    step = 1 / (kappa + coupling.rho)
    echoes = ahead = start
    for done in count(1):
        descended = ahead.add(zero_filled - encoding.normal(ahead), alpha=2 / kappa)
        size, phase = polar(descended)
        if phase.requires_grad and not phase_gradient:
            phase.register_hook((size.detach() / _DARK).clamp(max=1).mul)
        target = torch.addcmul(size * (kappa * step), coupling.anchor, coupling.rho * step)
        previous, echoes = echoes, shrink(target, phase, step)
        if done % iterations == 0:
            yield echoes, relative_size(echoes - ahead, echoes)
        ahead = echoes.add(echoes - previous, alpha=min(fista_momentum(done - 1), _MOST_MOMENTUM))


def conjugate_gradient(
    encoding: Encoding,
    residual: Tensor,
    estimate: Tensor,
    covariance: Callable[[Tensor], Tensor],
    penalty: Tensor,
    coupling: Coupling,
    iterations: int,
) -> Tensor:
    """Minimise ‖Y − AU‖² + penalty·‖U − estimate‖²_C⁻¹ + (ρ/2)‖U − Z·anchor‖².

    `residual` is Aᴴ(Y − A·estimate), and Z the phase of `estimate`. The covariance C is also the
    preconditioner, so its inverse is never needed:
    C⁻¹ times the search direction follows from the same recurrence.
    """

    def dot(first: Tensor, second: Tensor, weight: Tensor | None = None) -> Tensor:
        # The images of two sets of coil maps share their samples, and so are one unknown.
        each = inner(first, second) if weight is None else weight * inner(first, second)
        return each.view(len(encoding.mask), -1, 1, 1).sum(1, keepdim=True)

    half_rho, coupled = coupling.rho / 2, coupling.anchor.ndim > 0
    if coupled:
        size, phase = polar(estimate)
        residual = residual + half_rho * (coupling.anchor - size) * phase
    echoes, whitened = estimate, residual
    direction = covariance(residual)
    energy = dot(residual, direction)
    tiny = torch.finfo(energy.dtype).tiny ** 0.5
    for iteration in range(iterations):
        last = iteration + 1 == iterations
        if last and not torch.is_grad_enabled():  # half of AᴴA is then enough
            stiffness = encoding.energy(direction).view(-1, 1, 1, 1)
            stiffness = stiffness + dot(direction, whitened, penalty)
            if coupled:
                stiffness = stiffness + dot(direction, direction, half_rho)
            return _add(echoes, energy / (stiffness + tiny), direction, iteration > 0)
        response = _add(encoding.normal(direction), penalty, whitened)
        if coupled:
            response = _add(response, half_rho, direction, reuse=True)
        length = energy / (dot(direction, response) + tiny)
        echoes = _add(echoes, length, direction, reuse=iteration > 0)
        if last:
            break
        residual = _add(residual, -length, response)
        preconditioned = covariance(residual)
        previous, energy = energy, dot(residual, preconditioned)
        ratio = energy / (previous + tiny)
        direction = _add(preconditioned, ratio, direction)
        whitened = _add(residual, ratio, whitened)
    return echoes


def _add(base: Tensor, factor: Tensor, other: Tensor, reuse: bool = False) -> Tensor:
    """base + factor·other, for a real factor per slice. With `reuse`, `base` may be overwritten."""
    first, second = torch.view_as_real(base), torch.view_as_real(other)
    if factor.numel() > 1 or factor.requires_grad:
        return torch.view_as_complex(torch.addcmul(first, second, factor[..., None]))
    add = first.add_ if reuse and not torch.is_grad_enabled() else first.add
    return torch.view_as_complex(add(second, alpha=float(factor)))
