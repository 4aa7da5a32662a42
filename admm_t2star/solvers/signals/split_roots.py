"""The global minimiser of Eq. 18, which is nonconvex in each voxel (Eqs. 38 to 42).

With M the predicted magnitude, v = E/M, a = ρ/2λ and c = a·(X + B/ρ)/M, the objective is, up to a
constant and a positive factor, f(v) = v²(a + log²v) − 2cv. Its stationary points solve
g(v) = v(a + log²v + log v) = c. For a < 5/4, g rises, falls and rises again; the two rising
branches hold the local minima, and which of them is global switches at one value of c.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import in_graph, with_kernel

_SMALLEST = 1e-12
_MOST_STEPS = 100


def global_minimiser(a: Tensor, c: Tensor) -> Tensor:
    """The v > 0 that minimises f, for a `(batch, 1, 1, 1)` and c `(batch, echo, y, z)`."""
    limits = (_SMALLEST, torch.finfo(c.dtype).eps ** 0.5, _MOST_STEPS)
    each = a.flatten().expand(len(c)).tolist()
    root = _roots(c.detach(), each, list(map(_switch_point, each)), *limits)
    if not in_graph(a, c):
        return root
    # A Newton step of length zero carries the implicit gradient of the root.
    logarithm = root.log()
    excess = root * (a + logarithm * (logarithm + 1)) - c
    slope = (a.detach() + logarithm * (logarithm + 3) + 1).clamp(min=1e-3)
    return root - (excess - excess.detach()) * ((root > _SMALLEST) / slope)


@with_kernel(formulas.split_roots)
def _roots(
    c: Tensor, a: list[float], switch: list[float], smallest: float, tolerance: float, steps: int
) -> Tensor:
    # g is convex above v = exp(-3/2) and concave below, so Newton's method closes in on the upper
    # root from above and on the lower root from below, and never leaves the branch.
    targets, (by_slice, switches) = c.reshape(len(c), -1), c.new_tensor([a, switch])[..., None]
    root = (targets > switches).to(c.dtype).clamp_(min=smallest)
    for _ in range(3):
        _newton(root, targets, by_slice)
    unsettled = (_newton(root, targets, by_slice) > tolerance).nonzero(as_tuple=True)
    values, given = root[unsettled], (targets[unsettled], by_slice[unsettled[0], 0])
    for step in range(1, steps + 1):
        change = _newton(values, *given)
        if step % 12 == 0 and not (change > tolerance).any():  # each look stalls a GPU
            break
    root[unsettled] = values
    return root.view(c.shape)


def _newton(root: Tensor, c: Tensor, a: Tensor) -> Tensor:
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
