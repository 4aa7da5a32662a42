"""ADMM update 2: fit H0 = log S0 and R2* to the echo magnitudes.

The pair is held as one `(batch, 2, y, z)` tensor, the decay maps: H0, and R2* times the mean echo
time. That product is dimensionless and about as large as H0, so λ2 and λ3 are comparable.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators import compiled
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.coarse import coarsen, spread
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, magnitude
from admm_t2star.solvers.phase import field_map
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.steps.prox import (
    DUAL_STEP,
    Budget,
    FrameDual,
    VoxelQuadratic,
    regularised_pair,
)

# Echoes below this many standard deviations of the noise are in its floor.
_NOISE_FLOOR = 2.0
# Bounds the log-signal, which a fit of pure noise can otherwise take anywhere.
_LOG_LIMIT = 12.0
# R2* times the mean echo time. Structure that stands out by more is seldom noise.
_DISTINCT = 0.4


@dataclass(frozen=True)
class DecayFit:
    """The decay maps, and the dual variable that warm-starts the next fit."""

    maps: Tensor
    dual: FrameDual | None = None


def relative_times(echo_times: Tensor) -> Tensor:
    """Echo times in units of their mean, `(echo, 1, 1)`."""
    return (echo_times / echo_times.mean()).view(-1, 1, 1)


def log_signal(maps: Tensor, echo_times: Tensor) -> Tensor:
    """W = H0 − t·R2*, `(batch, echo, y, z)`."""
    logarithm = maps[:, :1] - relative_times(echo_times) * maps[:, 1:]
    return logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT)


def above_noise_floor(magnitudes: Tensor, noise: Tensor) -> Tensor:
    """1 for the echoes before the first that falls into the noise floor; at least two remain."""
    clear = magnitudes > _NOISE_FLOOR * noise.view(-1, 1, 1, 1)
    clear[:, :2] = True
    return clear.to(magnitudes.dtype).cumprod(1)


def less_floor(magnitudes: Tensor, floor: Tensor) -> Tensor:
    """About √(magnitude² − floor²), fading to zero below the floor instead of ending there."""
    energy = magnitudes.square()
    return energy * (energy + floor.square() + SIGNAL_FLOOR**2).rsqrt()


def plain_fit(magnitudes: Tensor, echo_times: Tensor, kept: Tensor | float = 1.0) -> Tensor:
    """The decay maps that minimise Σ_i E_i²(H0 − t_i·R2* − log E_i)² over the kept echoes."""
    if both := _compiled_sums(magnitudes, echo_times, kept):
        return both[0]
    magnitudes = magnitudes.clamp(min=SIGNAL_FLOOR)
    weights = magnitudes**2 * kept
    weights = weights / weights.sum(1, keepdim=True)
    times, logarithm = relative_times(echo_times), magnitudes.log()
    mean_time, mean_log = ((weights * x).sum(1, keepdim=True) for x in (times, logarithm))
    offsets = times - mean_time
    moments = weights * offsets
    rate = (moments * (mean_log - logarithm)).sum(1, keepdim=True) / (
        (moments * offsets).sum(1, keepdim=True) + SIGNAL_FLOOR**2
    )
    rate = rate.clamp(-_LOG_LIMIT, 4 * _LOG_LIMIT)
    return torch.cat([mean_log + mean_time * rate, rate], 1)


def _compiled_sums(
    magnitudes: Tensor, echo_times: Tensor, kept: Tensor | float
) -> tuple[Tensor, VoxelQuadratic] | None:
    """`plain_fit` and its misfit, if all echoes are kept and the kernel can take them."""
    batch, echoes, *shape = magnitudes.shape
    all_kept = not isinstance(kept, Tensor) and kept == 1
    if not (all_kept and compiled.infers(magnitudes, echo_times, planes=echoes)):
        return None
    fit, matrix, right_side = (magnitudes.new_empty(batch, count, *shape) for count in (2, 3, 2))
    numbers = (SIGNAL_FLOOR, -_LOG_LIMIT, 4 * _LOG_LIMIT, relative_times(echo_times)[None])
    compiled.voxelwise("decay_sums", numbers, [magnitudes, fit, matrix, right_side], echoes)
    return fit, VoxelQuadratic(matrix[:, 0], matrix[:, 1], matrix[:, 2], right_side)


def decay_step(
    magnitudes: Tensor,
    echo_times: Tensor,
    lambda2: Tensor,
    lambda3: Tensor,
    orders: tuple[int, ...],
    budget: Budget,
    start: DecayFit | None = None,
    kept: Tensor | float = 1.0,
    step: float = DUAL_STEP,
) -> DecayFit:
    """Minimise the misfit of `plain_fit` + λ2‖ΦH0‖₁ + λ3‖ΦR2*‖₁, Φ being the wavelets `orders`."""
    if both := _compiled_sums(magnitudes, echo_times, kept):
        start, quadratic = start or DecayFit(both[0]), both[1]
    else:
        start = start or DecayFit(plain_fit(magnitudes, echo_times, kept))
        weighted = magnitudes * kept
        logarithm = magnitudes.clamp(min=SIGNAL_FLOOR).log()
        quadratic = VoxelQuadratic.of(
            weighted, -relative_times(echo_times) * weighted, weighted * logarithm
        )
    weights = torch.stack(torch.broadcast_tensors(lambda2, lambda3), -1).view(-1, 2, 1, 1)
    frame = WaveletFrame(start.maps, orders)
    maps, dual = regularised_pair(quadratic, weights, frame, budget, start.maps, start.dual, step)
    return DecayFit(maps, dual)


def with_contrast_restored(
    fit: DecayFit, magnitudes: Tensor, echo_times: Tensor, error: Tensor
) -> DecayFit:
    """The plain fit where R2* stands out from its surroundings, as an l1 norm shrinks lesions.

    So does the `error` of the complex echoes, given for a signal of 1: it raises the late ones,
    and the fit then trusts them more. To second order, a floor of √2 times it undoes both.
    """
    rate, first = fit.maps[:, 1:], magnitudes[:, :1] + SIGNAL_FLOOR
    around = spread(coarsen(first * rate) / coarsen(first), rate.shape)
    distinct = ((rate - around) / _DISTINCT) ** 4
    plain = plain_fit(less_floor(magnitudes, 2**0.5 * error * first.clamp(max=1)), echo_times)
    return DecayFit(fit.maps.lerp(plain, distinct / (1 + distinct)))


def decay_objective(
    magnitudes: Tensor, maps: Tensor, echo_times: Tensor, lambda2: float, lambda3: float
) -> Tensor:
    """The paper's g: what `decay_step` minimises."""
    misfit = (magnitudes * (log_signal(maps, echo_times) - magnitudes.log())).square().sum()
    frame = WaveletFrame(maps[:, 0])
    return misfit + lambda2 * frame.l1_norm(maps[:, 0]) + lambda3 * frame.l1_norm(maps[:, 1])


def solution_from(
    maps: Tensor,
    echoes: Tensor,
    echo_times: Tensor,
    history: dict[str, list[float]] | None = None,
    converged: bool | None = None,
) -> Solution:
    """Decay maps and complex echoes in the units users read."""
    measured = magnitude(echoes)
    misfit = (log_signal(maps, echo_times).exp() - measured).square().sum(1)
    return Solution(
        r2star=maps[:, 1] / echo_times.mean(),
        s0=maps[:, 0].clamp(max=_LOG_LIMIT).exp(),
        field_hz=field_map(echoes, echo_times),
        residual=(misfit / measured.square().sum(1) + SIGNAL_FLOOR**2).sqrt(),
        echoes=echoes,
        history=history or {},
        converged=converged,
    )
