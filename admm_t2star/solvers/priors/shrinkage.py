"""The shrinkage of wavelet coefficients inside the phase-coherent prior."""

import torch
from torch import Tensor, nn

from admm_t2star.operators import compiled
from admm_t2star.solvers.conditions import Schedule


class JointShrinkage(nn.Module):
    """An empirical Wiener filter in which the channels of a coefficient vouch for each other.

    A coefficient keeps the share e/(1 + e) of itself, where e is a learned average over the
    channels of (coefficient/threshold)². An edge that is clear in S0 thus survives in R2* too, and
    large coefficients, unlike under soft thresholding, lose almost nothing.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.coupling = Schedule(torch.eye(channels)[None] / 3, adaptive=False)

    def forward(self, details: Tensor, thresholds: Tensor) -> Tensor:
        """What `(batch, channel, 1, 1)` thresholds remove from `(batch, channel, y, z)`."""
        shares = (3 * self.coupling.value).softmax(2) / thresholds.flatten(1)[:, None].square()
        # The frame keeps its details in this order, so the product needs no copy.
        rows = details.transpose(1, 2)
        if len(rows) == 1 and compiled.infers(rows, shares, planes=shares.shape[1]):
            removed = compiled.like(rows)
            compiled.voxelwise("shrunk", [shares], [rows[0], removed[0]], *shares.shape[1:])
            return removed.transpose(1, 2)
        return (rows / (shares[:, None] @ rows.square()).add_(1)).transpose(1, 2)
