"""Daubechies wavelet transforms and their sparsity-averaging frame.

These are the `mode="zero"` transforms of PyWavelets and ptwt, the only padded mode whose inverse is
its adjoint. `BandedWavelet` is one such transform in torch, for any device and precision: ptwt
gives the matrix of one level, and applying just its band keeps the cost linear in the voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.daubechies import LONGEST_ORDER, CompiledWavelet
from admm_t2star.kernels.modes import lasting
from admm_t2star.operators.linear import apply_linear

LEVELS = 4
ORDERS = (1, 2, 3, 4, 5, 6, 7, 8)
_BLOCK_ROWS = 16
# Up to this size, one dense product beats several banded ones.
_DENSE_SIZE = 80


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
            bound: Any = limit if limit.numel() > 1 or compiled.in_graph(limit) else float(limit)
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
    with lasting():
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
