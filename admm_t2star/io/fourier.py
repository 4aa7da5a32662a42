"""The one-dimensional transforms of the readers: unitary, and centred at N//2."""

import numpy as np


def to_image(kspace: np.ndarray, keep: int | None = None) -> np.ndarray:
    """Transform the last axis and keep its central `keep` points."""
    size = kspace.shape[-1]
    keep = keep or size
    image = np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho")
    return np.concatenate([image[..., size - keep // 2 :], image[..., : keep - keep // 2]], -1)


def to_kspace(image: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(image, -1), norm="ortho"), -1)
