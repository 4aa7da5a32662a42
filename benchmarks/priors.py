"""Variants of the default prior, for the ablation."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from admm_t2star import PhaseCoherentPrior, PriorContext, PriorEstimate
from admm_t2star.operators.subspace import Subspace
from admm_t2star.solvers.presets import BRIGHT_ECHOES

_BLOCK = 8


class _Default(PhaseCoherentPrior):
    def __init__(self, **settings: Any) -> None:
        super().__init__(steered=True, bright_echoes=BRIGHT_ECHOES, **settings)


class NoPhase(_Default):
    def subspace(self, echoes: Tensor, context: PriorContext) -> Subspace:
        return Subspace(torch.ones_like(echoes), super().subspace(echoes, context).basis)


class NoUncertainty(_Default):
    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        return replace(super().forward(echoes, context), covariance=lambda images: 0.3 * images)


class _SoftThreshold(nn.Module):
    def forward(self, details: Tensor, thresholds: Tensor) -> Tensor:
        return details.clamp(-thresholds, thresholds)


class SeparateShrinkage(_Default):
    """Each component of a wavelet coefficient is soft-thresholded on its own."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.shrinkage = _SoftThreshold()


class LocallyLowRank(_Default):
    """Singular values of 8 × 8 blocks are shrunk, in place of wavelet coefficients."""

    def shrink(self, images: Tensor, thresholds: Tensor, iteration: int) -> Tensor:
        shifted = images.roll((3 * iteration, 5 * iteration), (-2, -1))
        blocks = torch.nn.functional.pixel_unshuffle(shifted, _BLOCK)
        matrices = blocks.unflatten(1, (-1, _BLOCK**2)).permute(0, 3, 4, 1, 2)
        # Close singular values give their vectors unbounded gradients, so those are constants.
        vectors = torch.linalg.eigh((matrices @ matrices.mT).detach()).eigenvectors
        rows = vectors.mT @ matrices
        limit = _BLOCK * thresholds[:, 0, :, 0]
        removed = vectors @ (rows / (rows.norm(dim=-1, keepdim=True) / limit).clamp(min=1))
        restored = torch.nn.functional.pixel_shuffle(
            removed.permute(0, 3, 4, 1, 2).flatten(1, 2), _BLOCK
        )
        return restored.roll((-3 * iteration, -5 * iteration), (-2, -1))
