"""ADMM update 3: the split variable E, the global minimiser of a nonconvex problem per voxel.

With v = E/exp(W), a = ρ/2λ and c = (ρX + B)/(2λ·exp(W)), the paper's objective is, up to a
constant and a positive factor, f(v) = v²(a + log²v) − 2cv. Its stationary points solve
g(v) = v(a + log²v + log v) = c. For a < 5/4, g rises, falls and rises again; the two rising
branches hold the local minima, and which of them is global switches at one value of c.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from admm_t2star.operators import compiled
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR

_SMALLEST = 1e-12
_NEWTON_LIMIT = 100


def split_step(
    magnitudes: Tensor, dual: Tensor, log_model: Tensor, lam: Tensor, rho: Tensor
) -> Tensor:
    """Minimise (ρ/2)(X − E)² + B(X − E) + λE²(log E − W)² over E > 0, elementwise.

    Args:
        magnitudes: X, `(batch, echo, y, z)`.
        dual: B, of the same shape.
        log_model: W, of the same shape.
        lam: λ, a scalar or `(batch, 1, 1, 1)`.
        rho: ρ, likewise.
    """
    model = log_model.exp()
    a = rho / (2 * lam)
    c = (rho * magnitudes + dual) / (2 * lam * model)
    with torch.no_grad():
        per_slice = a.flatten().expand(len(c)).tolist()
        root = torch.stack([_global_root(*pair) for pair in zip(per_slice, c, strict=True)])
    if c.requires_grad:
        # A Newton step of length zero carries the implicit gradient of the root.
        logarithm = root.log()
        excess = root * (a + logarithm * (logarithm + 1)) - c
        slope = (a.detach() + logarithm * (logarithm + 3) + 1).clamp(min=1e-3)
        root = root - (excess - excess.detach()) * ((root > _SMALLEST) / slope)
    return (root * model).clamp(min=SIGNAL_FLOOR)


def _global_root(a: float, c: Tensor) -> Tensor:
    # g is convex above v = exp(-3/2) and concave below, so Newton's method closes in on the upper
    # root from above and on the lower root from below, and never leaves the branch.
    switch, tolerance = _switch_point(a), torch.finfo(c.dtype).eps ** 0.5
    if compiled.serves(c):
        root = c.new_empty(c.shape)
        arrays = compiled.memory(c), compiled.memory(root)
        compiled.run("split_roots", a, switch, _SMALLEST, tolerance, _NEWTON_LIMIT, *arrays)
        return root
    root = (c > switch).to(c.dtype).clamp_(min=_SMALLEST)
    flat, targets = root.view(-1), c.reshape(-1)
    for _ in range(3):
        _newton(flat, targets, a)
    unsettled = (_newton(flat, targets, a) > tolerance).nonzero()[:, 0]
    values, targets = flat[unsettled], targets[unsettled]
    for _ in range(_NEWTON_LIMIT):
        if not (_newton(values, targets, a) > tolerance).any():
            break
    flat[unsettled] = values
    return root


def _newton(root: Tensor, c: Tensor, a: float) -> Tensor:
    """One step on g(v) = c, in place. Returns the relative length of the step."""
    logarithm = root.log()
    slope = (logarithm + 3).mul_(logarithm).add_(a + 1).clamp_(min=_SMALLEST)
    moved = torch.addcmul(c, root, logarithm.mul_(2).add_(1)).div_(slope).clamp_(min=_SMALLEST)
    step = (moved - root).abs_().div_(moved)
    root.copy_(moved)
    return step


@lru_cache(maxsize=256)
def _switch_point(a: float) -> float:
    """The c above which the global minimum lies on the upper branch."""
    if a >= 1.25:
        return math.exp(-1.5) * (a + 0.75)

    def g(u: float) -> float:
        return math.exp(u) * (a + u * u + u)

    def depth(c: float, low: float, high: float) -> float:
        u = _bisect(lambda u: g(u) > c, low, high)
        return -math.exp(2 * u) * (a + u * u + 2 * u)

    peak, trough = (-1.5 + sign * math.sqrt(1.25 - a) for sign in (-1, 1))
    return _bisect(
        lambda c: depth(c, trough, 1.0) < depth(c, -60.0, peak), max(g(trough), 0.0), g(peak)
    )


def _bisect(is_above: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return (low + high) / 2
