"""The two l1-regularised problems in the wavelet frame that the ADMM steps reduce to.

The frame is over-complete, so neither is solved by thresholding and synthesising. Both iterate on
a dual variable, which callers keep to warm-start the next solve.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.elementwise import relative_size

# A primal-dual step for runs of a few iterations, which must not throw air far from its start.
DUAL_STEP = 0.3


@dataclass(frozen=True)
class Budget:
    """Stop after `iterations`, or once the relative change falls below a nonzero `tolerance`."""

    iterations: int
    tolerance: float = 0.0

    def met(self, new: Tensor, old: Tensor) -> bool:
        return self.tolerance > 0 and relative_size(new - old, new) < self.tolerance


@dataclass(frozen=True)
class FrameDual:
    """A dual variable p, one tensor per band of details, and Φᵀp."""

    details: list[Tensor]
    image: Tensor


def fista_momentum(iteration: int) -> float:
    return iteration / (iteration + 3)


def _ascend(
    frame: WaveletFrame, dual: FrameDual | None, direction: Tensor, limit: Tensor, reuse: bool
) -> FrameDual:
    details = None if dual is None else dual.details
    return FrameDual(*frame.ascend(details, direction, limit, reuse))


def nonnegative_prox(
    target: Tensor,
    threshold: Tensor,
    frame: WaveletFrame,
    budget: Budget,
    dual: FrameDual | None,
    reuse: bool = False,
) -> tuple[Tensor, FrameDual | None]:
    """Minimise ½‖x − target‖² + threshold·‖Φx‖₁ over x ≥ 0, by FISTA on the dual.

    With `reuse`, the given `dual` may be overwritten.
    """

    def primal(point: FrameDual | None) -> Tensor:
        return (target if point is None else target - point.image).relu()

    ahead, solution = dual, primal(dual)
    for iteration in range(budget.iterations):
        previous, before = dual, solution
        direction = solution if ahead is dual else primal(ahead)
        dual = ahead = _ascend(frame, ahead, direction, threshold, reuse and iteration == 0)
        solution = primal(dual)
        if iteration + 1 == budget.iterations or budget.met(solution, before):
            break
        if previous is not None and iteration > 0:
            reach = 1 + fista_momentum(iteration)
            pairs = zip(previous.details, dual.details, strict=True)
            ahead = FrameDual(
                [old.lerp(new, reach) for old, new in pairs], previous.image.lerp(dual.image, reach)
            )
    return solution, dual


@dataclass(frozen=True)
class VoxelQuadratic:
    """Σ_i (first_i·m₁ + second_i·m₂ − target_i)² in each voxel, by its normal equations."""

    first_first: Tensor
    first_second: Tensor
    second_second: Tensor
    right_side: Tensor

    @classmethod
    def of(cls, first: Tensor, second: Tensor, target: Tensor) -> "VoxelQuadratic":
        """From `(batch, echo, y, z)` coefficients."""
        right_side = torch.stack([(first * target).sum(1), (second * target).sum(1)], 1)
        products = (first * first, first * second, second * second)
        return cls(products[0].sum(1), products[1].sum(1), products[2].sum(1), right_side)

    def prox(self, point: Tensor, pull: float) -> Tensor:
        """Minimise the quadratic plus (pull/2)·‖m − point‖², in closed form."""
        a, b, c = self.first_first + pull / 2, self.first_second, self.second_second + pull / 2
        one, two = (self.right_side + pull / 2 * point).unbind(1)
        return torch.stack([c * one - b * two, a * two - b * one], 1) / (a * c - b * b)[:, None]


def regularised_pair(
    quadratic: VoxelQuadratic,
    weights: Tensor,
    frame: WaveletFrame,
    budget: Budget,
    start: Tensor,
    dual: FrameDual | None,
    step: float = DUAL_STEP,
) -> tuple[Tensor, FrameDual | None]:
    """Minimise quadratic(m) + Σ_k weights_k·‖Φ m_k‖₁ over two maps `(batch, 2, y, z)`.

    A primal-dual method whose primal step is exact in each voxel, so dark tissue moves as fast as
    bright tissue and air is filled in from its surroundings.
    """
    maps = start
    for iteration in range(budget.iterations):
        previous, before = dual, maps
        dual = _ascend(frame, dual, step * maps, weights, reuse=iteration > 0)
        force = dual.image if previous is None else 2 * dual.image - previous.image
        maps = quadratic.prox(maps - force / step, step)
        if budget.met(maps, before):
            break
    return maps, dual
