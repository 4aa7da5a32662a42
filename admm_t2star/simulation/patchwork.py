"""An object with no anatomy: overlapping patches of any size, each of another tissue."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.simulation.space import Plane, log_uniform

# The peaks of body fat: ppm from water, share of the signal.
_FAT_PEAKS = ((-3.8, 0.088), (-3.4, 0.7), (-2.6, 0.12), (-1.95, 0.006), (-0.5, 0.039), (0.6, 0.047))
_HZ_PER_PPM_TESLA = 42.577


@dataclass(frozen=True)
class Patchwork:
    """Every array is `(y, z)`.

    Attributes:
        s0: Signal at TE = 0, about 1 in tissue and 0 in air.
        relative_r2star: R2* as a multiple of typical tissue's.
        fat_fraction: Share of `s0` that is fat.
        field: The field of the tissues and of air, of size 1 beside a large pocket of air.
        lesions: 0 outside, and 1, 2, ... inside each lesion, 2 to 5 voxels across.
    """

    s0: np.ndarray
    relative_r2star: np.ndarray
    fat_fraction: np.ndarray
    field: np.ndarray
    lesions: np.ndarray

    def echoes(self, times: np.ndarray, r2star: float, field_hz: float, tesla: float) -> np.ndarray:
        """Complex images `(echo, y, z)`, given the typical R2* and the size of the field."""
        t = np.asarray(times, np.float32)[:, None, None]
        turns = 2j * np.pi * _HZ_PER_PPM_TESLA * tesla * t
        fat = sum(share * np.exp(ppm * turns) for ppm, share in _FAT_PEAKS)
        size = self.s0 * np.exp(-np.float32(r2star) * self.relative_r2star * t)
        angle = np.float32(2 * np.pi * field_hz) * self.field * t
        water = size * (np.cos(angle) + 1j * np.sin(angle))
        return (water * (1 + self.fat_fraction * (fat - 1))).astype(np.complex64)


def make_patchwork(plane: Plane, fat: bool, lesions: int) -> Patchwork:
    """From flat tissue with a few faint organs to a clutter of bright, dark and empty patches."""
    rng = plane.rng("patchwork")
    labels = _patches(plane, rng)
    count, contrast = labels.max() + 1, log_uniform(rng, 0.15, 1.2)
    draws = rng.normal(size=(3, count))
    signal = np.exp(0.45 * contrast * draws[0] * rng.choice([0.3, 1]))
    rate = np.exp(0.6 * contrast**0.7 * draws[1])
    susceptibility = rng.uniform(0.01, 0.08) * (draws[1] + draws[2]) * contrast
    fat_fraction = np.zeros(count)

    def some(share: float) -> np.ndarray:
        return rng.random(count) < share * rng.choice([0, 0.5, 1, 2])

    dark, bone, air = some(0.09), some(0.06), some(0.06)
    signal[dark] *= np.exp(rng.uniform(-3.2, -1, dark.sum()))
    rate[bone] *= rng.uniform(2, 8, bone.sum())
    susceptibility[bone] -= rng.uniform(0, 0.4)
    if fat:
        fatty = rng.random(count) < rng.uniform(0.1, 0.5)
        fat_fraction[fatty] = rng.uniform(0, 1.6, fatty.sum()).clip(0, 0.95)
        signal *= 1 + rng.uniform(0, 1.8) * fat_fraction
    signal[air], susceptibility[air] = 0, 1.5 * rng.choice([0.3, 1])
    s0, rate, susceptibility, fat_fraction = (
        values.astype(np.float32)[labels] for values in (signal, rate, susceptibility, fat_fraction)
    )

    # Each patch is more or less textured, and bone is spongy.
    shared, own = (plane.texture(name, rng.uniform(0.7, 1.8)) for name in ("a", "b"))
    rough = (log_uniform(rng, 0.02, 0.2) * rng.lognormal(0, 0.5, count) + 0.3 * bone).clip(0, 0.5)
    rough = rough.astype(np.float32)[labels]
    rate = rate * np.exp(rough * shared)
    s0 = s0 * np.exp(rough * (rng.uniform(0.1, 0.8) * own + rng.normal(-0.1, 0.3) * shared))
    susceptibility = susceptibility + rng.uniform(0, 0.5) * rough**1.5 * shared
    for index in range(rng.integers(3)):
        where = _vessels(plane, f"vessels {index}")
        s0 = s0 * (1 + where * (rng.lognormal(0, 0.5) - 1))
        rate = rate * (1 + where * (rng.lognormal(0.3, 0.7) - 1))
        susceptibility = susceptibility + where * rng.uniform(0, 0.3)

    spots = np.zeros(plane.shape, np.int32)
    for index in range(lesions):
        centre = np.array([plane.x, rng.choice(plane.y.ravel()), rng.choice(plane.z.ravel())])
        where = plane.inside(rng.uniform(1.2, 2.5) - plane.distance(centre))
        rate = rate + where * log_uniform(rng, 0.3, 3)
        susceptibility = susceptibility + where * rng.choice([0, 0, 0.1, 0.3])
        spots[where > 0.5] = index + 1
    axis = rng.normal(size=3)
    field = plane.field_of(susceptibility.astype(np.float32), axis / np.linalg.norm(axis))
    arrays = (x.astype(np.float32) for x in (s0, rate, fat_fraction, field))
    return Patchwork(*arrays, spots)  # type: ignore[call-arg,arg-type]


def _patches(plane: Plane, rng: np.random.Generator) -> np.ndarray:
    """Labels of warped ellipses whose sizes follow a power law; some have a thin rim."""
    extent = float(np.ptp(plane.y))
    y, z = (
        axis + rng.uniform(0.3, 3) * plane.waves(name, rng.uniform(4, 25))
        for axis, name in ((plane.y, "warp y"), (plane.z, "warp z"))
    )
    labels, count = np.zeros(plane.shape, np.int32), int(log_uniform(rng, 8, 160))
    radii = extent * 0.7 * np.arange(1, count + 1) ** -rng.uniform(0.6, 0.9)
    for index, radius in enumerate(
        radii[np.argsort(np.arange(count) * rng.uniform(0.3, 1, count))]
    ):
        dy, dz = (at - float(rng.uniform(at.flat[0], at.flat[-1])) for at in (y, z))
        angle, stretch = rng.uniform(0, np.pi), float(rng.lognormal(0, 0.5))
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        away = ((cos * dy + sin * dz) / stretch) ** 2 + ((cos * dz - sin * dy) * stretch) ** 2
        labels[away < radius**2] = 2 * index + 1
        if rng.random() < 0.3:
            labels[away < max(radius - rng.uniform(0.6, 3), 0) ** 2] = 2 * index + 2
    return labels


def _vessels(plane: Plane, name: str) -> np.ndarray:
    """Thin winding pieces of tube."""
    rng = plane.rng(name)
    length = rng.uniform(6, 30)
    first, second = (plane.waves(f"{name} {n}", length * (n + 1)) for n in range(2))
    away = np.hypot(first, second * rng.uniform(0.1, 0.8)) * length / 2.5
    return plane.inside(rng.uniform(0.3, 1.3) - away)
