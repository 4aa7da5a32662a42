"""Daubechies wavelet transforms and their sparsity-averaging frame.

These are the `mode="zero"` transforms of PyWavelets and ptwt, the only padded mode whose inverse is
its adjoint.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.daubechies import LONGEST_ORDER, CompiledWavelet
from admm_t2star.operators.banded import BandedWavelet

LEVELS = 4
ORDERS = (1, 2, 3, 4, 5, 6, 7, 8)


class WaveletFrame:
    """Φ: Daubechies transforms side by side, scaled by 1/√(their number) so that ΦᵀΦ = I.

    Args:
        like: Real images `(..., y, z)` with the shape, type and device to transform.
        orders: Which of Db1, Db2, ... to use.
    """

    def __init__(self, like: Tensor, orders: Sequence[int] = ORDERS) -> None:
        self._shape, gain = like.shape, len(orders) ** -0.5
        self._compiled = compiled.serves(like) and max(orders) <= LONGEST_ORDER
        kind = CompiledWavelet if self._compiled else BandedWavelet
        stack = like.new_empty(()).expand(like.shape[:-2].numel(), *like.shape[-2:])
        self._wavelets: list[Any] = [kind(stack, order, LEVELS, gain) for order in orders]

    def analyse(self, images: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Φ x, as the details and the coarsest approximation of each wavelet.

        The details are `LEVELS` tensors `(..., y', z')` per wavelet, finest first. Each holds three
        orientations as quadrants; its first quadrant, which the next level refines, is zero.
        """
        stack = images.reshape(-1, *self._shape[-2:]).contiguous()
        bands = [list(map(self._unstacked, each.analyse(stack))) for each in self._wavelets]
        return [level for each in bands for level in each[:-1]], [each[-1] for each in bands]

    def synthesise(
        self, details: Sequence[Tensor], approximations: Sequence[Tensor] | None = None
    ) -> Tensor:
        """Φᵀ c, the adjoint of `analyse` and its inverse. Missing approximations count as zero."""
        first, *others = (
            wavelet.synthesise(
                [self._stacked(level) for level in details[index * LEVELS :][:LEVELS]],
                None if approximations is None else self._stacked(approximations[index]),
            )
            for index, wavelet in enumerate(self._wavelets)
        )
        return sum(others, first).contiguous().view(self._shape)

    def ascend(
        self, details: Sequence[Tensor] | None, images: Tensor, limit: Tensor, reuse: bool = False
    ) -> tuple[list[Tensor], Tensor]:
        """p = `details` + Φ·images, clipped to ±`limit`, and Φᵀp: a step on the l1 dual.

        Args:
            details: None counts as zero.
            limit: One value, or one for each image `(..., 1, 1)`.
            reuse: Whether `details` may be overwritten.
        """
        if not self._compiled or compiled.in_graph(images, limit, *(details or ())):
            levels = self.analyse(images)[0]
            if details is not None:
                levels = [new + old for new, old in zip(levels, details, strict=True)]
            bound: Any = limit if limit.numel() > 1 or limit.requires_grad else float(limit)
            levels = [level.clamp(-bound, bound) for level in levels]
            return levels, self.synthesise(levels)
        if details is None:
            bands = [band for wavelet in self._wavelets for band in wavelet.zeros(images)]
        else:
            bands = [
                self._stacked(level if reuse else level.clone()).contiguous() for level in details
            ]
        images, total = images.contiguous(), images.new_zeros(self._shape)
        limits = limit.to(images).expand(*self._shape[:-2], 1, 1).contiguous()
        for index, wavelet in enumerate(self._wavelets):
            wavelet.ascend(bands[index * LEVELS :][:LEVELS], images, limits, total)
        return [self._unstacked(band) for band in bands], total

    def l1_norm(self, images: Tensor) -> Tensor:
        """The l1 norm of the details. The approximation is left free, so means are not biased."""
        stack = images.reshape(-1, *self._shape[-2:]).contiguous()
        sums = [level.abs().sum() for each in self._wavelets for level in each.analyse(stack)[:-1]]
        return torch.stack(sums).sum()

    def _stacked(self, level: Tensor) -> Tensor:
        return level.reshape(-1, *level.shape[-2:]).transpose(0, 1)

    def _unstacked(self, level: Tensor) -> Tensor:
        return level.transpose(0, 1).view(*self._shape[:-2], len(level), -1)
