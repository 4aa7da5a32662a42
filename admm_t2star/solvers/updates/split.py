"""The split update, Eq. 18, and the dual update, Eq. 19. Both act on each voxel alone."""

from torch import Tensor, nn

from admm_t2star.solvers.iteration import Stage


class SplitUpdate(nn.Module):
    """Eq. 18: minimise λE²(log predicted − log E)² + B(X − E) + (ρ/2)(X − E)² over E.

    The first term is λ times the squared residual of the signal model, so E is that model's prox.
    """

    def forward(
        self, observed: Tensor, predicted: Tensor, dual: Tensor | None, stage: Stage
    ) -> Tensor:
        """E, from X, the predicted echoes and B, each `(batch, echo, y, z)`. B starts as None."""
        lam, rho = stage.weights["lam"], stage.weights["rho"]
        target = observed if dual is None else observed + dual / rho
        return stage.signal.prox(target, predicted, rho / (2 * lam))


class DualUpdate(nn.Module):
    """Eq. 19: B + ρ(X − E)."""

    def forward(self, observed: Tensor, split: Tensor, dual: Tensor | None, stage: Stage) -> Tensor:
        """The new B, from X, E and B, each `(batch, echo, y, z)`. B starts as None."""
        ascent = stage.weights["rho"] * (observed - split)
        return ascent if dual is None else dual + ascent
