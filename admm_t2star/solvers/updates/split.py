"""The split update, Eq. 18, and the dual update, Eq. 19."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.gaps import line_share
from admm_t2star.solvers.control.features import feature
from admm_t2star.solvers.iteration import Stage
from admm_t2star.solvers.part import Part


class SplitUpdate(nn.Module):
    """Eq. 18: minimise λE²(log predicted − log E)² + B(X − E) + (ρ/2)(X − E)² over E.

    The first term is λ times the squared residual of the signal model, so E is that model's prox.
    """

    def forward(
        self, observed: Tensor, predicted: Tensor, dual: Tensor | None, stage: Stage
    ) -> Tensor:
        """E, from X, the predicted echoes and B, each `(batch, echo, y, z)`. B starts as None."""
        lam, rho = stage.weights["lam"], stage.weights["rho"]
        target = observed if dual is None else observed.addcdiv(dual, rho)
        return stage.signal.prox(target, predicted, rho / (2 * lam))


@dataclass(eq=False)
class RobustSplitUpdate(Part, SplitUpdate):
    """Eq. 18 where the signal model fits. Where it does not, as in fat, E is left free.

    The model counts as fitting while its residual around a voxel is no larger than what the
    prior's error would leave. Beyond that E moves to X + B/ρ, which is Eq. 18 for λ = 0.

    Args:
        tolerance: The residual, over the prior's error, at which the constraint is half as strong.
        line_tolerance: The tolerance under whole lines, whose samples show less of the error.
    """

    tolerance: float = 0.5
    line_tolerance: float = 1.4

    def forward(
        self, observed: Tensor, predicted: Tensor, dual: Tensor | None, stage: Stage
    ) -> Tensor:
        free = observed if dual is None else observed.addcdiv(dual, stage.weights["rho"])
        residual = (predicted - observed).abs().square().mean(1, keepdim=True)
        in_lines = line_share(stage.problem.encoding).view(-1, 1, 1, 1)
        tolerance = self.tolerance + (self.line_tolerance - self.tolerance) * in_lines
        allowed = tolerance * feature(stage.features, "prior_error")
        excess = spread(coarsen(residual), residual.shape) / allowed.square()
        constrained = super().forward(observed, predicted, dual, stage)
        return torch.addcdiv(free, constrained - free, 1 + excess.square())


class DualUpdate(nn.Module):
    """Eq. 19: B + ρ(X − E)."""

    def forward(self, observed: Tensor, split: Tensor, dual: Tensor | None, stage: Stage) -> Tensor:
        """The new B, from X, E and B, each `(batch, echo, y, z)`. B starts as None."""
        rho, residual = stage.weights["rho"], observed - split
        return rho * residual if dual is None else dual.addcmul(rho, residual)
