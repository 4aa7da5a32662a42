"""One Daubechies transform in torch, for any device and precision.

ptwt gives the matrix of one level; applying just its band keeps the cost linear in the voxels.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

_BLOCK_ROWS = 16
# Up to this size, one dense product beats several banded ones.
_DENSE_SIZE = 80


class _BandedMatrix:
    """One level along one axis: the low-pass rows, then the high-pass rows."""

    def __init__(self, order: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        import ptwt  # slow to import, and not needed where the kernels serve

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


class BandedWavelet:
    """The transform of images `(image, y, z)`, times `gain`, into bands `(y, image, z)`."""

    def __init__(self, like: Tensor, order: int, levels: int, gain: float) -> None:
        self._gain, self._levels = gain, []
        sizes = list(like.shape[-2:])
        for _ in range(levels):
            y, z = (_banded(order, size, like.dtype, like.device) for size in sizes)
            self._levels.append((y, z))
            sizes = [y.half, z.half]

    def analyse(self, images: Tensor) -> Sequence[Tensor]:
        """The details of each level, then the approximation."""
        coarse, details = (self._gain * images).transpose(0, 1), []
        for y, z in self._levels:
            level = _Level.apply(coarse, y, z, False)
            coarse = level[: y.half, :, : z.half].clone()
            level[: y.half, :, : z.half] = 0
            details.append(level)
        return [*details, coarse]

    def synthesise(self, details: Sequence[Tensor], approximation: Tensor | None) -> Tensor:
        coarse: Any = 0 if approximation is None else approximation
        for (y, z), level in zip(self._levels[::-1], details[::-1], strict=True):
            level = level.clone(memory_format=torch.contiguous_format)
            level[: y.half, :, : z.half] = coarse
            coarse = _Level.apply(level, y, z, True)
        return self._gain * coarse.transpose(0, 1)
