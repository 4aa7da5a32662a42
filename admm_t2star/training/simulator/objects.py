"""What lies in the window: a head or a patchwork, in an uneven field and under shading."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from admm_t2star.operators.fourier import fft2c, grid_radius, ifft2c, resize_centred
from admm_t2star.simulation.patchwork import make_patchwork
from admm_t2star.simulation.phantom import make_phantom
from admm_t2star.simulation.space import Plane, log_uniform

_HEAD_R2STAR = 25.0


@dataclass(frozen=True, kw_only=True)
class Scene:
    """The settings from which one object is drawn.

    Attributes:
        size: Side of the window.
        zoom: How many times larger the whole image would be.
        times: Echo times in seconds.
        r2star: R2* of typical tissue, in 1/s.
        tesla: The field strength, which sets the phase of fat; None for no fat.
        lesions: How many lesions to scatter over the window.
    """

    size: int
    zoom: float
    times: np.ndarray
    r2star: float
    tesla: float | None
    lesions: int

    def draw(self, patchwork: bool, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Echo images `(echo, y, z)`, and the labels of the lesions."""
        shape, oversampling = (self.size, self.size), int(rng.choice([1, 2, 2, 2]))
        seed = int(rng.integers(2**31, 2**32))  # seeds below 2³¹ are left for testing
        plane = Plane(shape, seed, np.zeros(3), oversampling)
        if patchwork:
            echoes, lesions = self._patchwork(plane, rng)
        else:
            echoes, lesions = self._head(seed, oversampling, rng)
        turns = _background_field(plane, rng) * (self.times / self.times[-1])[:, None, None]
        turns = turns + rng.random() + rng.uniform(0, 0.15) * plane.waves("phase", 30)
        weight = _shading(plane, rng) * (_outline(plane, rng) if rng.random() < 0.7 else 1)
        factors = torch.polar(*(torch.tensor(x).float() for x in (weight, 2 * np.pi * turns)))
        # Cutting k-space brings partial volumes, dephasing within voxels and ringing.
        spectrum = resize_centred(fft2c(torch.from_numpy(echoes) * factors), shape)
        labels = torch.from_numpy(lesions[::oversampling, ::oversampling])
        return ifft2c(spectrum) / oversampling, labels

    def _patchwork(self, plane: Plane, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        patches = make_patchwork(plane, self.tesla is not None, self.lesions)
        field_hz = log_uniform(rng, 0.15, 4) / self.times[-1]
        return patches.echoes(self.times, self.r2star, field_hz, self.tesla or 0), patches.lesions

    def _head(
        self, seed: int, oversampling: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        head = make_phantom(
            (self.size, self.size),
            seed,
            height=0 if rng.random() < 0.6 else rng.uniform(-0.7, 0.7),
            fat=self.tesla is not None,
            zoom=self.zoom,
            oversampling=oversampling,
            extra_microbleeds=self.lesions,
        )
        field = head.field_hz * float(log_uniform(rng, 0.01, 0.07) / self.times[-1])
        head = replace(head, r2star=head.r2star * (self.r2star / _HEAD_R2STAR), field_hz=field)
        return head.echoes(self.times), head.microbleeds


def apodised(echoes: Tensor, rng: np.random.Generator) -> Tensor:
    """The echoes without their fine detail, as after a scanner's filter or on a very fine grid."""
    radius = grid_radius((echoes.shape[1], echoes.shape[2])) / rng.uniform(0.2, 0.5)
    return ifft2c(fft2c(echoes) / (1 + radius ** rng.uniform(3, 12)))


def _background_field(plane: Plane, rng: np.random.Generator) -> np.ndarray:
    """Turns of phase at the last echo; a steep ramp moves that echo out of the full centre."""
    slope, angle = log_uniform(rng, 0.003, 0.13), rng.uniform(0, 2 * np.pi)
    length = rng.uniform(12, 32)
    waves = log_uniform(rng, 0.002, 0.03) * length * plane.waves("background", length)
    return slope * (np.cos(angle) * plane.y + np.sin(angle) * plane.z) + 0.5 * waves


def _shading(plane: Plane, rng: np.random.Generator) -> np.ndarray:
    logarithm = rng.choice([0, 0.1, 0.25, 0.5, 0.9]) * plane.waves("shading", 32)
    return np.exp(logarithm - np.percentile(logarithm, 75))


def _outline(plane: Plane, rng: np.random.Generator) -> np.ndarray:
    """The object's border with air, which may cross the edge of the window."""
    half = float(np.ptp(plane.y)) / 2
    y, z = (
        np.abs(axis / half - rng.normal(0, 0.1)) / rng.uniform(0.62, 1.05)
        for axis in (plane.y, plane.z)
    )
    squareness = rng.uniform(2, 4)
    radius = (y**squareness + z**squareness) ** (1 / squareness)
    return plane.inside((1 - radius) * half + rng.uniform(0, 2) * plane.waves("outline", 14))
