"""Averages over the neighbours of a voxel."""

import torch
from torch import Tensor


def smoothed(images: Tensor, width: float) -> Tensor:
    """Real images `(..., y, z)` under a Gaussian of `width` voxels, which ends at their border."""

    def matrix(size: int) -> Tensor:
        index = torch.arange(size, dtype=images.dtype, device=images.device)
        distance = ((index[:, None] - index) / width).abs()
        weights = (-distance.clamp(max=3).square() / 2).exp() * (distance <= 3)
        return weights / weights.sum(1, keepdim=True)

    return matrix(images.shape[-2]) @ images @ matrix(images.shape[-1]).T


def local_mean(images: Tensor, where: Tensor, width: float) -> Tensor:
    """As `smoothed`, over the voxels `where` alone; 0 far from any of them."""
    return smoothed(images * where, width) / (smoothed(where.to(images.dtype), width) + 1e-9)
