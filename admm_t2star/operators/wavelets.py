"""Daubechies wavelet transforms and their sparsity-averaging frame.

These are ptwt's `mode="zero"` transforms, the only mode whose inverse is its adjoint. ptwt gives
the matrix of one level; applying just its band keeps the cost linear in the number of voxels.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import ptwt
import torch
from torch import Tensor

LEVELS = 4
ORDERS = (1, 2, 3, 4, 5, 6, 7, 8)
_BLOCK_ROWS = 16
# Up to this size, one dense product beats several banded ones.
_DENSE_SIZE = 80


class _BandedMatrix:
    """One level along one axis: the low-pass rows, then the high-pass rows."""

    def __init__(self, order: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        bands = ptwt.wavedec(torch.eye(size, dtype=dtype), f"db{order}", mode="zero", level=1)
        self.columns, self.half = bands[0].shape
        self.blocks: list[tuple[slice, slice, Tensor]] = []
        if size <= _DENSE_SIZE:
            self.blocks.append((slice(None), slice(None), torch.cat(bands, 1).T.to(device)))
            return
        for offset, band in zip((0, self.half), bands, strict=True):
            for first in range(0, self.half, _BLOCK_ROWS):
                last = min(first + _BLOCK_ROWS, self.half)
                columns = slice(max(2 * (first + 1 - order), 0), min(2 * last, size))
                block = band[columns, first:last].T.contiguous().to(device)
                self.blocks.append((slice(offset + first, offset + last), columns, block))

    def multiply(self, source: Tensor, result: Tensor) -> None:
        for rows, columns, block in self.blocks:
            torch.mm(block, source[columns], out=result[rows])

    def add_transposed(self, source: Tensor, result: Tensor) -> None:
        for rows, columns, block in self.blocks:
            result[columns].addmm_(block.T, source[rows])


@lru_cache(maxsize=1024)
def _banded(order: int, size: int, dtype: torch.dtype, device: torch.device) -> _BandedMatrix:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return _BandedMatrix(order, size, dtype, device)


class _Level(torch.autograd.Function):
    """One 2D level, or its transpose, on `(y, n, z)`: both axes are then plain products."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, y: _BandedMatrix, z: _BandedMatrix, back: bool) -> Tensor:
        ctx.arguments = (y, z, not back)
        source = source.contiguous()
        count = source.shape[1]
        if back:
            middle = source.new_zeros(2 * y.half, count, z.columns)
            z.add_transposed(source.flatten(0, 1).T, middle.flatten(0, 1).T)
            result = source.new_zeros(y.columns, count, z.columns)
            y.add_transposed(middle.flatten(1), result.flatten(1))
        else:
            middle = source.new_empty(2 * y.half, count, z.columns)
            y.multiply(source.flatten(1), middle.flatten(1))
            result = source.new_empty(2 * y.half, count, 2 * z.half)
            z.multiply(middle.flatten(0, 1).T, result.flatten(0, 1).T)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:  # type: ignore[override]
        return _Level.apply(gradient, *ctx.arguments), None, None, None


class WaveletFrame:
    """Φ: Daubechies transforms side by side, scaled by 1/√(their number) so that ΦᵀΦ = I.

    Args:
        like: Real images `(..., y, z)` with the shape, type and device to transform.
        orders: Which of Db1, Db2, ... to use.
    """

    def __init__(self, like: Tensor, orders: Sequence[int] = ORDERS) -> None:
        self._shape = like.shape
        self._gain = len(orders) ** -0.5
        self._wavelets: list[list[tuple[_BandedMatrix, _BandedMatrix]]] = []
        for order in orders:
            sizes = list(like.shape[-2:])
            self._wavelets.append([])
            for _ in range(LEVELS):
                y, z = (_banded(order, size, like.dtype, like.device) for size in sizes)
                self._wavelets[-1].append((y, z))
                sizes = [y.half, z.half]

    def analyse(self, images: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Φ x, as the details and the coarsest approximation of each wavelet.

        The details are `LEVELS` tensors `(..., y', z')` per wavelet, finest first. Each holds three
        orientations as quadrants; its first quadrant, which the next level refines, is zero.
        """
        stacked = (self._gain * images).reshape(-1, *self._shape[-2:]).transpose(0, 1).contiguous()
        details, approximations = [], []
        for wavelet in self._wavelets:
            coarse = stacked
            for y, z in wavelet:
                level = _Level.apply(coarse, y, z, False)
                coarse = level[: y.half, :, : z.half].clone()
                level[: y.half, :, : z.half] = 0
                details.append(self._unstacked(level))
            approximations.append(self._unstacked(coarse))
        return details, approximations

    def synthesise(
        self, details: Sequence[Tensor], approximations: Sequence[Tensor] | None = None
    ) -> Tensor:
        """Φᵀ c, the adjoint of `analyse` and its inverse. Missing approximations count as zero."""
        total: Any = 0
        for index, wavelet in enumerate(self._wavelets):
            coarse: Any = 0 if approximations is None else self._stacked(approximations[index])
            for depth in reversed(range(LEVELS)):
                y, z = wavelet[depth]
                level = self._stacked(details[index * LEVELS + depth])
                level = level.clone(memory_format=torch.contiguous_format)
                level[: y.half, :, : z.half] = coarse
                coarse = _Level.apply(level, y, z, True)
            total = total + coarse if index else coarse
        return (self._gain * self._unstacked(total)).contiguous()

    def l1_norm(self, images: Tensor) -> Tensor:
        """The l1 norm of the details. The approximation is left free, so means are not biased."""
        return torch.stack([level.abs().sum() for level in self.analyse(images)[0]]).sum()

    def _stacked(self, level: Tensor) -> Tensor:
        return level.flatten(0, -3).transpose(0, 1)

    def _unstacked(self, level: Tensor) -> Tensor:
        return level.transpose(0, 1).unflatten(0, self._shape[:-2])
