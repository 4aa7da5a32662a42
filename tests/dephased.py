"""Thick voxels in a steep field, as sums over thin ones."""

from dataclasses import dataclass

import numpy as np

TIMES = 0.004 + 0.005 * np.arange(6)
SIDE, SLICES, SIZE = 48, 6, (2.0, 2.0, 4.0)
_FAT_HZ = 42.577 * 1.5 * np.array([0.6, -0.39, -1.94, -2.6, -3.4, -3.8])
_FAT_SHARES = np.array([0.048, 0.039, 0.004, 0.128, 0.693, 0.087])


def _sphere(x, y, z, centre, radius):
    """Where a sphere is, and its field outside, which is 1 at its poles."""
    dx, dy, dz = (at - middle for at, middle in zip((x, y, z), centre, strict=True))
    distance = np.maximum(np.sqrt(dx**2 + dy**2 + dz**2), radius)
    inside = distance == radius
    return inside, ~inside * (1.5 * (dz / distance) ** 2 - 0.5) * (radius / distance) ** 3


@dataclass(frozen=True)
class Head:
    """A cylinder with an R2* of 20/s and a core of 40/s, above a cavity of air. Lengths are mm.

    Attributes:
        cavity: The field at the cavity's poles, in Hz.
        ramp: An even gradient across the slices, in Hz/mm.
        bleed: The field at the poles of a bleed in the third slice; 0 for none.
        profile: "rectangle" or "Gaussian" slices, "cube" voxels, or "point" for no dephasing. Under
            "Hann" and "unfiltered", the slices are Fourier encoded.
        thickness: Of a slice, over the spacing.
        fat: The share of fat, at 1.5 T.
    """

    cavity: float = 400.0
    ramp: float = 0.0
    bleed: float = 0.0
    profile: str = "rectangle"
    thickness: float = 1.0
    fat: float = 0.0
    noise: float = 0.01

    def _tissue(self, x, y, z):
        radius = np.hypot(x, y) + 0 * z
        rate = np.where(np.hypot(x - 16, y - 12) < 10, 40.0, 20.0) + 0 * z
        field = self.cavity * _sphere(x, y, z, (-12, 0, -42), 24)[1] + self.ramp * z + 0.3 * x
        if self.bleed:
            inside, own = _sphere(x, y, z, (-11, 9, -1), 2.5)
            rate, field = np.where(inside, 100, rate), field + self.bleed * own
        return radius < 40, rate, field

    def _centres(self):
        counts = (SIDE, SIDE, SLICES)
        return np.ix_(
            *((np.arange(n) - (n - 1) / 2) * d for n, d in zip(counts, SIZE, strict=True))
        )

    def truth(self):
        """Where there is tissue, and its R2*."""
        return self._tissue(*self._centres())[:2]

    def gradient(self):
        """Across the slices, in Hz/mm."""
        x, y, z = self._centres()
        return self._tissue(x, y, z + 0.5)[2] - self._tissue(x, y, z - 0.5)[2]

    def echoes(self, times=TIMES):
        """`(echo, x, y, z)` complex."""
        x, y, z = self._centres()
        t, total = times[:, None, None, None].astype(np.float32), 0
        for (dx, dy, dz), weight in self._parts():
            inside, rate, field = self._tissue(x + dx, y + dy, z + dz)
            exponent = (2j * np.pi * field - rate).astype(np.complex64)
            total = total + np.float32(weight) * inside * np.exp(exponent * t)
        fat = np.exp(2j * np.pi * _FAT_HZ * t[..., None]) @ _FAT_SHARES
        noise = np.random.default_rng(0).normal(0, self.noise / 2**0.5, (*total.shape, 2))
        return (total * (1 + self.fat * (fat - 1)) + noise @ [1, 1j]).astype(np.complex64)

    def _parts(self):
        """The offset of each thin voxel from the centre of its thick one, and its weight."""
        across, steps = [0], (np.arange(9) - 4) / 9
        weights = np.ones(9)
        if self.profile == "point":
            steps, weights = np.zeros(1), np.ones(1)
        elif self.profile == "cube":
            across = np.array([-1, 0, 1]) * SIZE[0] / 3
        elif self.profile == "Gaussian":
            steps = np.linspace(-1.3, 1.3, 15)
            weights = 0.5 ** (4 * steps**2)
        elif self.profile == "Hann":
            steps = np.linspace(-2, 2, 17)
            weights = np.sinc(steps) + (np.sinc(steps - 1) + np.sinc(steps + 1)) / 2
        elif self.profile == "unfiltered":
            steps = np.linspace(-4, 4, 25)
            weights = np.sinc(steps) * np.sinc(steps / 4)
        weights = weights / weights.sum() / len(across) ** 2
        for step, weight in zip(steps * self.thickness * SIZE[2], weights, strict=True):
            yield from (((dx, dy, step), weight) for dx in across for dy in across)
