"""The shrinkage of wavelet coefficients inside the phase-coherent prior."""

import torch
from torch import Tensor, nn

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.solvers.control.schedules import Schedule


class JointShrinkage(nn.Module):
    """An empirical Wiener filter that shrinks the channels of a wavelet coefficient together.

    A coefficient keeps the share e/(1 + e) of itself, where e is a learned average over the
    channels of (coefficient/threshold)². An edge that is clear in S0 thus survives in R2* too, and
    large coefficients, unlike under soft thresholding, lose almost nothing.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.coupling = Schedule(torch.eye(channels)[None] / 3)

    def forward(self, details: Tensor, thresholds: Tensor) -> Tensor:
        """What `(batch, channel, 1, 1)` thresholds remove from `(batch, channel, y, z)`."""
        shares = (3 * self.coupling.value).softmax(2) / thresholds.flatten(1)[:, None].square()
        # The frame keeps its details in this order, so the product needs no copy.
        return _removed(details.transpose(1, 2), shares).transpose(1, 2)


@with_kernel(formulas.joint_shrinkage)
def _removed(rows: Tensor, shares: Tensor) -> Tensor:
    return rows / (shares[:, None] @ rows.square()).add_(1)
