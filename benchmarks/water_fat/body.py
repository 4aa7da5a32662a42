"""A simulated abdomen with both arms, as images and as k-space."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import torch

from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.operators.fourier import fft2c
from admm_t2star.sampling.masks import poisson_disk
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.water_fat.spectrum import FatSpectrum

NOISE, COILS = 0.015, 8
# Later ones cover earlier ones. Each has its centre, half-axes, S0, percent of fat and R2* in 1/s.
_ORGANS = {
    "fat under the skin": ((0, 0), (0.52, 0.68), 1.1, 92, 40),
    "muscle": ((0, 0), (0.44, 0.6), 0.8, 3, 32),
    "visceral fat": ((-0.02, 0), (0.36, 0.54), 1.05, 85, 42),
    "liver": ((-0.07, -0.24), (0.27, 0.27), 1.0, None, None),
    "spleen": ((0.1, 0.37), (0.15, 0.11), 1.0, 0, 28),
    "stomach": ((-0.17, 0.2), (0.12, 0.14), 0.9, 0, 20),
    "aorta": ((0.06, 0.07), (0.045, 0.045), 1.0, 0, 20),
    "marrow": ((0.23, 0), (0.1, 0.11), 0.6, 50, 140),
    **{f"arm's fat {y}": ((0.1, y), (0.18, 0.13), 1.1, 92, 40) for y in (-0.85, 0.85)},
    **{f"arm {y}": ((0.1, y), (0.13, 0.09), 0.8, 3, 32) for y in (-0.85, 0.85)},
}


@dataclass(frozen=True)
class Protocol:
    """Tesla, echo times in ms, the liver's R2* and percent of fat, and errors in radians."""

    tesla: float
    times_ms: tuple[float, ...]
    liver: float = 80
    bipolar: float = 0
    fat: float = 15
    first_echo: float = 0


@dataclass(frozen=True)
class Body:
    """Noise-free `echoes` `(echo, x, y, z)`, and their truth `(x, y, z)` in percent and 1/s."""

    protocol: Protocol
    echoes: np.ndarray
    fat_fraction: np.ndarray
    r2star: np.ndarray
    tissue: np.ndarray
    liver: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return np.array(self.protocol.times_ms) / 1e3

    def save_images(self, folder: Path) -> Path:
        return save_images(_noisy(self.echoes), self.times, self.protocol.tesla, folder)

    def save_kspace(self, rate: float, path: Path) -> Path:
        """The first slice, through simulated coils and a Poisson disk."""
        return save_kspace(self.echoes[..., 0], self.times, self.protocol.tesla, rate, path)


def make_body(protocol: Protocol, size: int, slices: int = 1) -> Body:
    """Under a smooth field that ranges over about 6 ppm, and so wraps."""
    across, along = np.linspace(-1, 1, size, dtype="f4"), np.linspace(-1, 1, slices, dtype="f4")
    x, y, z = np.meshgrid(across, across, along * (slices > 1), indexing="ij")
    organ, narrowing = np.zeros(x.shape, int), 1 - 0.1 * z**2
    for number, ((down, right), (height, width), *_) in enumerate(_ORGANS.values(), 1):
        organ[np.hypot((x - down) / height, (y - right) / width) < narrowing] = number
    rows = [(0, 0, 1), *(row[2:] for row in _ORGANS.values())]
    table = [row if row[2] else (row[0], protocol.fat, protocol.liver) for row in rows]
    s0, percent, r2star = np.array(table, "f4").T[:, organ]
    frequency, times = MHZ_PER_TESLA * protocol.tesla, np.array(protocol.times_ms) / 1e3
    field = frequency * (2.5 * x + 1.5 * y + 2 * (y * y - x * x) + x * y + z - 0.3)
    echoes = np.empty((len(times), *x.shape), np.complex64)
    for n, (time, fat) in enumerate(
        zip(times, FatSpectrum().signal(times, frequency), strict=True)
    ):
        phase = 2 * np.pi * field * time + x - y * y + (-1) ** n * protocol.bipolar * (0.3 + y)
        phase += (n == 0) * protocol.first_echo
        echoes[n] = s0 * (1 + percent / 100 * (fat - 1)) * np.exp(1j * phase - r2star * time)
    liver = organ == 1 + list(_ORGANS).index("liver")
    return Body(protocol, echoes, percent, r2star, organ > 0, liver)


def save_images(echoes: np.ndarray, times: np.ndarray, tesla: float, folder: Path) -> Path:
    """Magnitude and phase for each echo, with sidecars."""
    folder.mkdir()
    for n, (echo, time) in enumerate(zip(echoes, times.tolist(), strict=True), 1):
        sidecar = {"EchoTime": time, "MagneticFieldStrength": tesla}
        for name, part, more in (("", abs(echo), {}), ("_ph", np.angle(echo), {"Units": "rad"})):
            image = nibabel.Nifti1Image(part.astype("f4"), np.diag([1.5, 1.5, 5, 1]))
            image.to_filename(folder / f"gre_e{n}{name}.nii")
            (folder / f"gre_e{n}{name}.json").write_text(json.dumps(sidecar | more))
    return folder


def save_kspace(
    echoes: np.ndarray, times: np.ndarray, tesla: float, rate: float, path: Path
) -> Path:
    """Images `(echo, y, z)` of about unit size, through simulated coils and undersampling."""
    shape = (echoes.shape[1], echoes.shape[2])
    images = torch.tensor(echoes[:, None] * coil_maps(shape, COILS, 0))
    mask = poisson_disk(shape, len(times), rate).mask[:, None] if rate < 1 else 1
    np.savez(path, kspace=_noisy(fft2c(images).numpy()) * mask, te=times, field_strength=tesla)
    return path


def _noisy(values: np.ndarray) -> np.ndarray:
    parts = np.random.default_rng(0).standard_normal((2, *values.shape), "f4")
    return (values + NOISE * (parts[0] + 1j * parts[1])).astype(np.complex64)
