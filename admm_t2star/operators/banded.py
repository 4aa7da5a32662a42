"""One Daubechies transform in torch, for any device and precision.

ptwt gives the matrix of one level; applying just its band keeps the cost linear in the voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from admm_t2star.operators.linear import apply_linear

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


@dataclass(frozen=True)
class _Level:
    """One 2D level and its transpose, on `(y, n, z)`: both axes are then plain products."""

    y: _BandedMatrix
    z: _BandedMatrix

    def analyse(self, source: Tensor) -> Tensor:
        y, z, count = self.y, self.z, source.shape[1]
        middle = source.new_empty(2 * y.half, count, z.columns)
        y.multiply(source.contiguous().flatten(1), middle.flatten(1))
        result = source.new_empty(2 * y.half, count, 2 * z.half)
        z.multiply(middle.flatten(0, 1).T, result.flatten(0, 1).T)
        return result

    def synthesise(self, source: Tensor) -> Tensor:
        y, z, count = self.y, self.z, source.shape[1]
        middle = source.new_zeros(2 * y.half, count, z.columns)
        z.add_transposed(source.contiguous().flatten(0, 1).T, middle.flatten(0, 1).T)
        result = source.new_zeros(y.columns, count, z.columns)
        y.add_transposed(middle.flatten(1), result.flatten(1))
        return result


class BandedWavelet:
    """The transform of images `(image, y, z)`, times `gain`, into bands `(y, image, z)`."""

    def __init__(self, like: Tensor, order: int, levels: int, gain: float) -> None:
        self._gain, self._levels = gain, []
        sizes = list(like.shape[-2:])
        for _ in range(levels):
            y, z = (_banded(order, size, like.dtype, like.device) for size in sizes)
            self._levels.append(_Level(y, z))
            sizes = [y.half, z.half]

    def analyse(self, images: Tensor) -> Sequence[Tensor]:
        """The details of each level, then the approximation."""
        coarse, details = (self._gain * images).transpose(0, 1), []
        for level in self._levels:
            bands = apply_linear(level.analyse, level.synthesise, coarse)
            coarse = bands[: level.y.half, :, : level.z.half].clone()
            bands[: level.y.half, :, : level.z.half] = 0
            details.append(bands)
        return [*details, coarse]

    def synthesise(self, details: Sequence[Tensor], approximation: Tensor | None) -> Tensor:
        coarse: Any = 0 if approximation is None else approximation
        for level, bands in zip(self._levels[::-1], details[::-1], strict=True):
            bands = bands.clone(memory_format=torch.contiguous_format)
            bands[: level.y.half, :, : level.z.half] = coarse
            coarse = apply_linear(level.synthesise, level.analyse, bands)
        return self._gain * coarse.transpose(0, 1)
