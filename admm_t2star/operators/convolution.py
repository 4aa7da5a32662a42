"""The product at the heart of AᴴA: multiply by a map, convolve, and multiply by its conjugate."""

from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.fft import frequency_order, plan
from admm_t2star.kernels.modes import lasting

# Coil images of this many bytes per thread stay in the L2 cache between the two transforms.
_BLOCK_BYTES = 2**19


class Factors:
    """Complex images `(set, term, y, z)` that stand on both sides of a convolution."""

    def __init__(self, values: Tensor) -> None:
        self.values = values.detach().resolve_conj()

    @cached_property
    def strips(self) -> np.ndarray:
        """The values in the kernel's layout: `(set, term, strip, y, real or imaginary, lane)`."""
        sets, terms, rows, columns = self.values.shape
        shape = (sets, terms, -(-columns // compiled.lanes), rows, 2, compiled.lanes)
        strips = compiled.memory(self.values.real.new_empty(shape))
        compiled.run("pack", (sets * terms, rows, columns), compiled.memory(self.values), strips)
        return strips


class Convolution:
    """C = F⁻¹ · transfer · F for each echo. Smaller images are padded with zeros, then cropped.

    Args:
        transfer: Real `(echo, ky, kz)`, with the frequency 0 first.
    """

    def __init__(self, transfer: Tensor) -> None:
        self.transfer = transfer.detach()
        self._grid = tuple(transfer.shape[1:])

    def between(self, factors: Factors, images: Tensor, echo: Literal["image", "term"]) -> Tensor:
        """Σ over the terms of conj(factor) · C(Σ over the sets of factor · image), with no graph.

        Args:
            images: `(set, image, y, z)`, the shape of the result too.
            echo: Whether each image has its own transfer function, or each term.
        """
        images = images.detach().expand(len(factors.values), -1, *factors.values.shape[2:])
        if not self._is_compiled(factors, images):
            return self._in_torch(factors.values, images.resolve_conj(), echo == "term")
        return self._run("convolve", factors, images, echo, images.new_empty(images.shape))

    def energy(self, factors: Factors, images: Tensor, echo: Literal["image", "term"]) -> Tensor:
        """The inner product of `images` with the result of `between`, for half the work."""
        if not self._is_compiled(factors, images):
            product = self.between(factors, images, echo)
            return torch.vdot(images.detach().flatten(), product.flatten()).real
        return self._run(
            "energies", factors, images, echo, images.real.new_empty(images.shape[1])
        ).sum()

    def _is_compiled(self, factors: Factors, images: Tensor) -> bool:
        served = compiled.serves(images, factors.values, self.transfer)
        return served and all(map(plan, self._grid))

    def _run(self, kernel: str, factors: Factors, images: Tensor, echo: str, out: Tensor) -> Tensor:
        sets, count, *shape = images.shape
        compiled.run(
            kernel,
            (sets, count, factors.values.shape[1]),
            echo == "term",
            *((size, *(plan(grid) or ())) for size, grid in zip(shape, self._grid, strict=True)),
            compiled.memory(images),
            factors.strips,
            self._scattered,
            compiled.memory(out),
        )
        return out

    def __call__(self, images: Tensor) -> Tensor:
        """C x for `(image, y, z)`, with one transfer function for all or one for each."""
        flat = _flat(images.shape[1:], images.dtype, images.device, compiled.lanes)
        return self.between(flat, images[None], "term" if len(self.transfer) == 1 else "image")[0]

    @cached_property
    def _scattered(self) -> np.ndarray:
        """`transfer` in the kernel's digit-reversed layout: `(echo, strip of ky, kz, lane)`."""
        scaled = compiled.memory(self.transfer.flatten(1) / self.transfer[0].numel())
        return scaled.take(_scattering(*self._grid, compiled.lanes), 1)

    @cached_property
    def _conjugating(self) -> Tensor:
        """`transfer` with the 1/N of both transforms, and signs that conjugate the spectrum."""
        return torch.stack([self.transfer, -self.transfer], -1) / self.transfer[0].numel()

    def _in_torch(self, factors: Tensor, images: Tensor, by_term: bool) -> Tensor:
        # Computing the conjugate of the result reuses the factors and the FFT plan in the cache.
        terms, rows, columns = factors.shape[1:]
        block = terms
        if images.is_cpu:
            fitting = _BLOCK_BYTES // (self.transfer[0].numel() * images.element_size())
            block = max(fitting, 1) * torch.get_num_threads()
        result = images.new_zeros(images.shape)
        for index, image in enumerate(images.split(1, 1)):
            for first in range(0, terms, block):
                some = slice(first, first + block)
                product = factors[0, some] * image[0]
                for factor, other in zip(factors[1:, some], image[1:], strict=True):
                    product.addcmul_(factor, other)
                padded = None if self._grid == (rows, columns) else self._grid
                spectrum = torch.fft.fft2(product, padded)
                torch.view_as_real(spectrum).mul_(self._conjugating[some if by_term else index])
                filtered = torch.fft.fft2(spectrum)[:, :rows, :columns]
                for term, factor in zip(filtered, factors[:, some].unbind(1), strict=True):
                    result[:, index].addcmul_(term, factor)
        return result.conj_physical_()


@lru_cache(maxsize=4)
def _flat(shape: torch.Size, dtype: torch.dtype, device: torch.device, lanes: int) -> Factors:
    with lasting():
        return Factors(torch.ones(1, 1, *shape, dtype=dtype, device=device))


@lru_cache(maxsize=4)
def _scattering(rows: int, columns: int, lanes: int) -> np.ndarray:
    """For each position in the kernel's spectrum, the flat index of its frequency."""
    y, z = frequency_order(rows), frequency_order(columns)
    return np.pad(y, (0, -rows % lanes)).reshape(-1, 1, lanes) * columns + z[:, None]
