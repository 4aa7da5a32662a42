"""Unitary Fourier transforms centred at N//2, and the resampling built on them."""

import torch
from torch import Tensor

PLANE = (-2, -1)


def fft2c(images: Tensor) -> Tensor:
    spectrum = torch.fft.fft2(torch.fft.ifftshift(images, PLANE), norm="ortho")
    return torch.fft.fftshift(spectrum, PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    images = torch.fft.ifft2(torch.fft.ifftshift(kspace, PLANE), norm="ortho")
    return torch.fft.fftshift(images, PLANE)


def resize_centred(array: Tensor, shape: tuple[int, int]) -> Tensor:
    """Crop or zero-pad the last two axes, keeping the element at N//2 at the centre."""
    padding: list[int] = []
    for old, new in zip(array.shape[:-3:-1], shape[::-1], strict=True):
        before = new // 2 - old // 2
        padding += [before, new - old - before]
    return torch.nn.functional.pad(array, padding)
