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


def peak_reach(size: int) -> int:
    """How many steps coil phase and field gradients may move the peak of k-space."""
    return max(3, size // 32)


def stray_peak(energy: np.ndarray) -> int | None:
    """The peak of an energy profile through k-space, if it is clearly not at the centre N//2."""
    centre, reach = len(energy) // 2, peak_reach(len(energy))
    near = energy[max(centre - reach, 0) : centre + reach + 1]
    return int(energy.argmax()) if energy.max() > 2 * near.max() else None


def peak_warnings(energy: np.ndarray, name: str) -> list[str]:
    size, peak = len(energy), stray_peak(energy)
    if peak is None:
        return []
    return [
        f"the k-space energy peaks at index {peak} along {name}, not at the centre {size // 2}; "
        "check that the data are centred k-space and that the axes and counters are right"
    ]


def flatness_warnings(energy: np.ndarray, name: str) -> list[str]:
    """An image has a plateau where the k-space of anything but a point has a sharp peak."""
    acquired = energy[energy > 0]
    if len(acquired) < 16 or np.mean(acquired > acquired.max() / 8) < 0.4:
        return []
    return [
        f"the data have no sharp peak along {name}, as if they were an image there; give k-space, "
        "or name a transformed readout x in --axes"
    ]
