"""What phantoms are drawn from: one plane through a random 3D world, and random numbers."""

import zlib

import numpy as np
from scipy import fft


class Plane:
    """Coordinates and random fields on one slice. Lengths are in voxels.

    Everything is seeded by name, so that slices of one seed fit together into a volume.

    Args:
        shape: Size of the slice.
        seed: Chooses the world.
        origin: Position `(x, y, z)` of the slice's centre.
        oversampling: Grid points per voxel along y and z.
    """

    def __init__(
        self, shape: tuple[int, int], seed: int, origin: np.ndarray, oversampling: int
    ) -> None:
        self._seed, self._step = seed, 1 / oversampling
        self.shape = (shape[0] * oversampling, shape[1] * oversampling)
        self.x = float(origin[0])
        y, z = (
            ((np.arange(n) - n // 2) * self._step + centre).astype(np.float32)
            for n, centre in zip(self.shape, origin[1:], strict=True)
        )
        self.y, self.z = y[:, None], z[None]
        self._frequency = np.hypot(
            fft.fftfreq(self.shape[0], self._step)[:, None], fft.rfftfreq(self.shape[1], self._step)
        ).astype(np.float32)

    def rng(self, name: str, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, zlib.crc32(name.encode()), index % 2**32])

    def waves(self, name: str, length: float) -> np.ndarray:
        """A smooth field of unit variance whose features are about `length` across."""
        length = min(length, min(self.shape) * self._step / 2)
        exponent = np.minimum((1.6 * length * self._frequency) ** 2, 30)
        return self._filtered(name, length, np.exp(-exponent))

    def texture(self, name: str, roughness: float) -> np.ndarray:
        """A field of unit variance with detail at every scale, falling as frequency^−roughness."""
        return self._filtered(name, 3.0, (self._frequency + 0.02) ** -np.float32(roughness))

    def distance(self, centre: np.ndarray, radii: np.ndarray | float = 1.0) -> np.ndarray:
        """Distance from a point, in units of `radii`."""
        (x, y, z), (rx, ry, rz) = centre.tolist(), np.broadcast_to(radii, 3).tolist()
        return np.sqrt(
            ((self.x - x) / rx) ** 2 + ((self.y - y) / ry) ** 2 + ((self.z - z) / rz) ** 2
        )

    def inside(self, depth: np.ndarray, softness: float = 1.0) -> np.ndarray:
        """The fraction of each grid point that lies within a surface `depth` voxels away."""
        return np.clip(0.5 + depth / float(softness * self._step), 0, 1)

    def dipole(self, centre: np.ndarray, radius: float, axis: np.ndarray) -> np.ndarray:
        """The field of a magnetised sphere: zero inside, 1 at its poles on the unit `axis`."""
        offsets = (self.x - float(centre[0]), self.y - float(centre[1]), self.z - float(centre[2]))
        along = sum(offset * part for offset, part in zip(offsets, axis.tolist(), strict=True))
        distance = self.distance(centre)
        outside = np.maximum(distance, float(radius))
        pattern = (1.5 * (along / outside) ** 2 - 0.5) * (float(radius) / outside) ** 3
        return pattern * self.inside(distance - float(radius))

    def field_of(self, susceptibility: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """The field of a distribution that continues unchanged through the slice."""
        ky, kz = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])
        kernel = 1 / 3 - (axis[1] * ky + axis[2] * kz) ** 2 / (ky**2 + kz**2 + 1e-12)
        return fft.irfft2(fft.rfft2(susceptibility) * kernel.astype(np.float32), self.shape)

    def _filtered(self, name: str, thickness: float, spectrum: np.ndarray) -> np.ndarray:
        layer, part = divmod(self.x / thickness, 1)
        white = self.rng(name, int(layer)).standard_normal(self.shape, np.float32)
        if part:
            above = self.rng(name, int(layer) + 1).standard_normal(self.shape, np.float32)
            angle = np.pi / 2 * part
            white = white * float(np.cos(angle)) + above * float(np.sin(angle))
        gain = float(np.sqrt(np.mean(spectrum**2)))
        return fft.irfft2(fft.rfft2(white) * (spectrum / gain), self.shape)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def mostly_low(rng: np.random.Generator, bounds: tuple[float, float], skew: float) -> float:
    """Log-uniform for a `skew` of 1, and nearer the lower bound for more."""
    return float(bounds[0] * (bounds[1] / bounds[0]) ** rng.random() ** skew)
