"""Averages over the neighbours of a voxel."""

from functools import lru_cache

import torch
from torch import Tensor


def smoothed(images: Tensor, width: float) -> Tensor:
    """Real images `(..., y, z)` under a Gaussian of `width` voxels, which ends at their border."""
    rows, columns = (_gaussian(size, width).to(images) for size in images.shape[-2:])
    return rows @ images @ columns.T


def local_mean(images: Tensor, where: Tensor, width: float) -> Tensor:
    """As `smoothed`, over the voxels `where` alone; 0 far from any of them."""
    return smoothed(images * where, width) / (smoothed(where.to(images.dtype), width) + 1e-9)


@lru_cache(maxsize=64)
def _gaussian(size: int, width: float) -> Tensor:
    index = torch.arange(size)
    distance = ((index[:, None] - index) / width).abs()
    weights = (-distance.clamp(max=3).square() / 2).exp() * (distance <= 3)
    return weights / weights.sum(1, keepdim=True)
