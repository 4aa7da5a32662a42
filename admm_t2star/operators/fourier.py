"""Unitary Fourier transforms centred at N//2, and the resampling built on them."""

from functools import lru_cache

import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels import fft as compiled_fft
from admm_t2star.kernels.modes import lasting
from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.linear import LinearMap

PLANE = (-2, -1)


def fft2c(images: Tensor) -> Tensor:
    spectrum = torch.fft.fft2(torch.fft.ifftshift(images, PLANE), norm="ortho")
    return torch.fft.fftshift(spectrum, PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    images = torch.fft.ifft2(torch.fft.ifftshift(kspace, PLANE), norm="ortho")
    return torch.fft.fftshift(images, PLANE)


@compiled.with_kernel(compiled_fft.modulated_fft)
def modulated_fft(values: Tensor, before: Tensor, after: Tensor, inverse: bool) -> Tensor:
    """`after` · F(`values` · `before`), for the unitary FFT or its inverse, with no shifts.

    All three are complex, and broadcast to `(batch, echo, coil, y, z)` along the first three axes.
    """
    transform = torch.fft.ifft2 if inverse else torch.fft.fft2
    echoes = max(x.shape[1] for x in (values, before, after))
    # One echo at a time stays in the cache.
    each = zip(
        *(x.expand(-1, echoes, -1, -1, -1).unbind(1) for x in (values, before, after)), strict=True
    )
    return torch.stack([transform(x * first, norm="ortho") * last for x, first, last in each], 1)


@lru_cache(maxsize=8)
def centring_ramp(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The phase r `(y, z)` for which `ifft2c(x)` is r times the unitary inverse FFT of r·x."""
    with lasting():
        y, z = ((n // 2 * (n // 2 - 2 * torch.arange(n)) % (2 * n)).double() / n for n in shape)
        return torch.exp(1j * torch.pi * (y[:, None] + z)).to(device, dtype)


def resize_centred(array: Tensor, shape: tuple[int, int]) -> Tensor:
    """Crop or zero-pad the last two axes, keeping the element at N//2 at the centre."""
    padding: list[int] = []
    for old, new in zip(array.shape[:-3:-1], shape[::-1], strict=True):
        before = new // 2 - old // 2
        padding += [before, new - old - before]
    return torch.nn.functional.pad(array, padding)


def gaussian_blur(images: Tensor, sigma: Tensor | float) -> Tensor:
    """Circular blur of complex images by `sigma` voxels; differentiable in `sigma`."""
    y, z = (
        torch.fft.fftfreq(size, dtype=images.real.dtype, device=images.device)
        for size in images.shape[-2:]
    )
    # The floor keeps the tails clear of denormal numbers, which are slow.
    y, z = ((-2 * (torch.pi * sigma * axis) ** 2).clamp(min=-20).exp() for axis in (y, z))
    transfer = y[:, None] * z
    plain = images.is_complex() and transfer.ndim == 2 and not compiled.in_graph(images, transfer)
    if plain and compiled.serves(images):
        return Convolution(transfer[None])(images.reshape(-1, *transfer.shape)).view(images.shape)
    return torch.fft.ifft2(torch.fft.fft2(images) * transfer.to(images.dtype))


def samples_nearby(mask: Tensor, radius: float) -> Tensor:
    """How many samples of a complex `mask` lie around each point, weighted by a Gaussian."""
    return gaussian_blur(mask, radius).real * 2 * torch.pi * radius**2


def plus_blur(linear_map: LinearMap, gain: Tensor | float, sigma: float) -> LinearMap:
    """The map of complex images that adds `gain` times their blur to what `linear_map` gives."""
    return lambda images: linear_map(images) + gain * gaussian_blur(images, sigma)


def grid_radius(shape: tuple[int, int]) -> Tensor:
    """Distance of each point of a k-space grid from its centre, in cycles per voxel."""
    y, z = ((torch.arange(size) - size // 2) / size for size in shape)
    return torch.hypot(y[:, None], z)
