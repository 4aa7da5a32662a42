"""One Daubechies transform through the compiled kernel, with the interface of `BandedWavelet`."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor

from admm_t2star.kernels import compiled

LONGEST_ORDER = 8


@cache
def _taps(order: int) -> np.ndarray:
    return np.array(pywt.Wavelet(f"db{order}").dec_lo, np.float32)


class CompiledWavelet:
    """The transform of images `(image, y, z)`, times `gain`, into bands `(y, image, z)`."""

    def __init__(self, like: Tensor, order: int, levels: int, gain: float) -> None:
        self._order, self._gain = order, gain
        self._shape = count, rows, columns = like.shape
        self._band_shapes = []
        for _ in range(levels):
            rows, columns = ((size + 1) // 2 + order - 1 for size in (rows, columns))
            self._band_shapes.append((2 * rows, count, 2 * columns))
        self._band_shapes.append((rows, count, columns))

    def analyse(self, images: Tensor) -> Sequence[Tensor]:
        """The details of each level, then the approximation."""
        return _Analysis.apply(self, images)

    def synthesise(self, details: Sequence[Tensor], approximation: Tensor | None) -> Tensor:
        return _Synthesis.apply(self, *details, approximation)

    def zeros(self, like: Tensor) -> list[Tensor]:
        """Details for `ascend` to start from."""
        return [like.new_zeros(shape) for shape in self._band_shapes[:-1]]

    def ascend(
        self, details: Sequence[Tensor], images: Tensor, limits: Tensor, total: Tensor
    ) -> None:
        """In place: add the images' details, clip the sums, and synthesise onto `total`."""
        self._run([*details, None], images, limits, total)

    def _run(self, bands: Sequence[Tensor | None], *others: Tensor | None) -> None:
        arrays = [compiled.ABSENT if x is None else compiled.memory(x) for x in (*bands, *others)]
        taps = _taps(self._order)
        compiled.run("wavelets", self._shape, self._gain, taps, arrays[:-4], *arrays[-4:])


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wavelet: CompiledWavelet, images: Tensor) -> tuple[Tensor, ...]:
        ctx.wavelet = wavelet
        bands = tuple(images.new_empty(shape) for shape in wavelet._band_shapes)
        wavelet._run(bands, images, None, None)
        return bands

    @staticmethod
    def backward(ctx: Any, *bands: Tensor) -> tuple[None, Tensor]:
        return None, _Synthesis.apply(ctx.wavelet, *bands)


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wavelet: CompiledWavelet, *bands: Tensor) -> Tensor:
        ctx.wavelet = wavelet
        images = bands[0].new_zeros(wavelet._shape)
        wavelet._run(bands, None, None, images)
        return images

    @staticmethod
    def backward(ctx: Any, images: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        pairs = zip(_Analysis.apply(ctx.wavelet, images), ctx.needs_input_grad[1:], strict=True)
        return None, *(band if needed else None for band, needed in pairs)
