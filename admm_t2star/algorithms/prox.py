"""The two l1-regularised problems in the wavelet frame that the ADMM steps reduce to.

The frame is over-complete, so neither is solved by thresholding and synthesising. Both iterate on
a dual variable, which callers keep to warm-start the next solve.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import relative_norm
from admm_t2star.operators.wavelets import WaveletFrame


@dataclass(frozen=True)
class Budget:
    """Stop after `iterations`, or once the relative change falls below a nonzero `tolerance`."""

    iterations: int
    tolerance: float = 0.0

    def met(self, new: Tensor, old: Tensor) -> bool:
        return self.tolerance > 0 and bool(relative_norm(new - old, new) < self.tolerance)


@dataclass(frozen=True)
class FrameDual:
    """A dual variable p, one tensor per band of details, and Φᵀp."""

    details: list[Tensor]
    image: Tensor


def _ascend(
    frame: WaveletFrame, dual: FrameDual | None, direction: Tensor, limit: Tensor, reuse: bool
) -> FrameDual:
    details = None if dual is None else dual.details
    return FrameDual(*frame.ascend(details, direction, limit, reuse))


def nonnegative_prox_step(
    target: Tensor, threshold: Tensor, frame: WaveletFrame, dual: FrameDual | None, reuse: bool
) -> tuple[Tensor, FrameDual]:
    """One step on the dual of: minimise ½‖x − target‖² + threshold·‖Φx‖₁ over x ≥ 0.

    Returns x and the next dual variable. With `reuse`, the given `dual` may be overwritten.
    """
    current = (target if dual is None else target - dual.image).relu()
    dual = _ascend(frame, dual, current, threshold, reuse)
    return (target - dual.image).relu(), dual


@dataclass(frozen=True)
class VoxelQuadratic:
    """A least-squares problem in each voxel, mᵀ·matrix·m − 2·right_sideᵀ·m, of a few maps m.

    Attributes:
        matrix: `(batch, map, map, y, z)`.
        right_side: `(batch, map, y, z)`.
    """

    matrix: Tensor
    right_side: Tensor

    @classmethod
    def of(cls, columns: list[Tensor], target: Tensor) -> "VoxelQuadratic":
        """Σ_i (Σ_k columns[k]_i·m_k − target_i)², for real `(batch, i, y, z)` tensors."""
        jacobian = torch.stack(columns, 1)
        rows = [(jacobian * column[:, None]).sum(2) for column in (*columns, target)]
        return cls(torch.stack(rows[:-1], 1), rows[-1])

    def moved_to(self, origin: Tensor) -> "VoxelQuadratic":
        """From a quadratic in the change of the maps from `origin`, to one in the maps."""
        return VoxelQuadratic(self.matrix, self.right_side + (self.matrix * origin[:, None]).sum(2))

    def damped_step(self, damping: float) -> Tensor:
        """A step towards the minimiser, no longer than a linear model of the residual holds for.

        Each map is scaled so that it changes a slice's residual as much as the first map does, so
        the step does not depend on their units. In that scale it is shorter than 1.
        """
        effects = self.matrix.diagonal(0, 1, 2).mean((1, 2))[..., None, None] + 1e-20
        units = (effects / effects[:, :1]).clamp(min=1e-8).rsqrt()
        alike = VoxelQuadratic(
            self.matrix * units[:, None] * units[:, :, None], self.right_side * units
        )
        step = alike.prox(damping)(torch.zeros_like(self.right_side))
        return units * step * (1 + step.square().sum(1, keepdim=True)).rsqrt()

    def prox(self, pull: float) -> Callable[[Tensor], Tensor]:
        """The function from a point to the m that minimises this plus (pull/2)·‖m − point‖²."""
        count = self.matrix.shape[1]
        identity = torch.eye(count).to(self.matrix)[..., None, None]
        # Gauss–Jordan elimination on whole images is much quicker than a solve for each voxel.
        parts = (self.matrix + pull / 2 * identity, identity.expand_as(self.matrix))
        rows = list(torch.cat(parts, 2).unbind(1))
        for k in range(count):
            pivot = rows[k][:, 1:] / rows[k][:, :1]
            rows = [
                pivot if i == k else row[:, 1:].addcmul(row[:, :1], pivot, value=-1)
                for i, row in enumerate(rows)
            ]
        inverse = torch.stack(rows, 1)

        def minimiser(point: Tensor) -> Tensor:
            return (inverse * self.right_side.add(point, alpha=pull / 2)[:, None]).sum(2)

        return minimiser


def regularised_maps(
    quadratic: VoxelQuadratic,
    weights: Tensor,
    frame: WaveletFrame,
    budget: Budget,
    start: Tensor,
    dual: FrameDual | None,
    step: float,
) -> tuple[Tensor, FrameDual | None]:
    """Minimise quadratic(m) + Σ_k weights_k·‖Φ m_k‖₁ over the maps m, `(batch, map, y, z)`.

    A primal-dual method whose primal step is exact in each voxel, so dark tissue moves as fast as
    bright tissue and air is filled in from its surroundings. `step` is that of the dual variable.
    """
    maps, prox = start, quadratic.prox(step)
    for iteration in range(budget.iterations):
        previous, before = dual, maps
        dual = _ascend(frame, dual, step * maps, weights, reuse=iteration > 0)
        force = dual.image if previous is None else 2 * dual.image - previous.image
        maps = prox(maps - force / step)
        if budget.met(maps, before):
            break
    return maps, dual
