"""A seeded, randomised, brain-like phantom with known truth."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.simulation.space import Plane, log_uniform

# Echo times in seconds of the paper's two protocols.
PROTOCOLS = {1: 7.64e-3 + 5.41e-3 * np.arange(6), 2: 7.32e-3 + 8.68e-3 * np.arange(4)}

# Three main peaks of fat at 3 T: offset in Hz, share of the signal.
_FAT_PEAKS = ((-434.0, 0.78), (-332.0, 0.15), (76.0, 0.07))


@dataclass(frozen=True)
class Phantom:
    """The truth on one slice; every array is `(y, z)`.

    Attributes:
        s0: Signal at TE = 0, about 1 in tissue.
        r2star: 1/s.
        field_hz: Off-resonance.
        phase: Radians at TE = 0.
        fat_fraction: Share of `s0` that is fat.
        brain: Bool, the brain without the sinuses.
        nuclei: Bool, the iron-rich nuclei.
        microbleeds: 0 outside, and 1, 2, ... inside each microbleed, 3 to 5 voxels across.
    """

    s0: np.ndarray
    r2star: np.ndarray
    field_hz: np.ndarray
    phase: np.ndarray
    fat_fraction: np.ndarray
    brain: np.ndarray
    nuclei: np.ndarray
    microbleeds: np.ndarray

    def echoes(self, echo_times: np.ndarray) -> np.ndarray:
        """Noise-free complex images `(echo, y, z)`."""
        times = np.asarray(echo_times, np.float32)[:, None, None]
        fat = sum(share * np.exp(2j * np.pi * offset * times) for offset, share in _FAT_PEAKS)
        angle = self.phase + 2 * np.pi * self.field_hz * times
        water = self.s0 * np.exp(-self.r2star * times) * (np.cos(angle) + 1j * np.sin(angle))
        return (water * (1 + self.fat_fraction * (fat - 1))).astype(np.complex64)


def make_phantom(
    shape: tuple[int, int],
    seed: int,
    *,
    height: float = 0.0,
    fat: bool = False,
    zoom: float = 1.0,
    oversampling: int = 1,
    extra_microbleeds: int = 0,
) -> Phantom:
    """One slice of the head that `seed` stands for.

    Args:
        shape: Size of the slice.
        seed: Chooses anatomy, contrast, texture and field.
        height: From −1 to 1 through the volume; the head ends near ±0.9.
        fat: Whether the scalp holds fat, whose phase is not linear in TE.
        zoom: Above 1, a window on a head that many times larger, with detail of the same size.
        oversampling: Grid points per voxel, for simulating partial volumes.
        extra_microbleeds: How many more to scatter over this slice or window.
    """
    rng = np.random.default_rng(seed)
    extent = np.array([np.mean(shape), *shape]) * zoom / 2
    window = rng.uniform(-0.9, 0.9, 3) * (1 - 1 / zoom) * [0, 1, 1]
    plane = Plane(shape, seed, (window + [height, 0, 0]) * extent, oversampling)
    head = _Head(plane, extent * [0.9, *rng.uniform(0.72, 0.94, 2)])
    head.paint_layers(fat)
    nuclei = head.paint_deep_structures()
    head.paint_patches()
    head.paint_veins()
    head.add_texture()
    sinuses = head.paint_sinuses()
    brain = (head.brain > 0.5) & ~sinuses
    microbleeds = head.paint_microbleeds(brain, extra_microbleeds)
    field_hz, phase = head.field_and_phase()
    return Phantom(
        head.s0,
        head.r2star,
        field_hz,
        phase,
        head.fat_fraction,
        brain,
        nuclei & brain & (microbleeds == 0),
        microbleeds,
    )


class _Head:
    """Paints tissues over each other. Susceptibility is in Hz, the offset it would cause."""

    def __init__(self, plane: Plane, radii: np.ndarray) -> None:
        self.plane, self.radii, self.size = plane, radii, float(radii[1:].mean())
        self.s0, self.susceptibility, self.local_field, self.fat_fraction, self.brain = np.zeros(
            (5, *plane.shape), np.float32
        )
        self.r2star = np.full(plane.shape, 30, np.float32)
        axis = plane.rng("field direction").normal(size=3)
        self.axis = axis / np.linalg.norm(axis)
        self.wobble = plane.waves("wobble", self.size / 5)

    def paint(self, where: np.ndarray, s0: float, r2star: float, susceptibility: float) -> None:
        self.s0 += where * (float(s0) - self.s0)
        self.r2star += where * (float(r2star) - self.r2star)
        self.susceptibility += where * (float(susceptibility) - self.susceptibility)

    def paint_layers(self, fat: bool) -> None:
        """Scalp, skull, fluid, and a folded cortex over white matter."""
        plane, rng = self.plane, self.plane.rng("layers")
        depth = self.size * (1 - plane.distance(np.zeros(3), self.radii))
        scalp = plane.inside(depth)
        self.paint(scalp, rng.uniform(0.6, 1.4), log_uniform(rng, 10, 60), 0)
        depth = depth - self.size * (log_uniform(rng, 0.03, 0.25) + 0.012 * self.wobble)
        skull = plane.inside(depth)
        if fat:
            self.fat_fraction = (scalp - skull) * np.clip(0.6 + 0.3 * self.wobble, 0, 1)
        self.paint(skull, rng.uniform(0.02, 0.4), rng.uniform(80, 250), -rng.uniform(0, 60))
        marrow = skull * plane.inside(
            plane.waves("marrow", rng.uniform(1.5, 4)) - rng.uniform(0, 2)
        )
        self.paint(marrow, rng.uniform(0.4, 1.2), rng.uniform(40, 200), 0)
        depth = depth - self.size * rng.uniform(0.015, 0.05)
        self.fluid = (rng.uniform(0.5, 1.3), rng.uniform(5, 14), 0.0)
        self.paint(plane.inside(depth), *self.fluid)
        depth = depth - self.size * rng.uniform(0, 0.02)
        self.brain = plane.inside(depth)

        grey, period = rng.uniform(14, 32), max(self.size * rng.uniform(0.08, 0.25), 4)
        self.paint(self.brain, 1.0, grey, 0)
        # Sulci follow the zero lines of a smooth field, and close up towards the centre.
        fold = np.abs(plane.waves("folds", period)) * period / 2.5
        fold = fold + np.maximum(depth - self.size * rng.uniform(0.1, 0.4), 0) / 3
        white = plane.inside(np.minimum(fold, depth) - period / 4, rng.uniform(1, 4))
        self.paint(white, rng.uniform(0.7, 1.15), grey * rng.uniform(1.05, 1.5), -rng.uniform(1, 6))
        self.paint(self.brain * plane.inside(rng.uniform(-0.5, 0.9) - fold), *self.fluid)

    def paint_deep_structures(self) -> np.ndarray:
        """Ventricles and pairs of iron-rich nuclei; returns where the nuclei are."""
        rng, nuclei = self.plane.rng("deep"), np.zeros(self.plane.shape, bool)
        ventricle = (0, rng.uniform(-0.15, 0), 0.07), (0.35, rng.uniform(0.15, 0.3), 0.04)
        for part in self._mirrored(*ventricle):
            self.paint(part, *self.fluid)
        for along, across in ((-0.15, 0.27), (0.1, 0.3), (0.3, 0.12)):
            centre = np.array([0, along, across]) + rng.normal(0, 0.015, 3)
            tissue = rng.uniform(0.75, 1.05), rng.uniform(35, 75), rng.uniform(6, 22)
            for part in self._mirrored(centre, (0.25, *rng.uniform(0.055, 0.11, 2))):
                self.paint(part, *tissue)
                nuclei = (nuclei & (part < 0.01)) | (part > 0.99)
        self.deep = nuclei
        return nuclei

    def paint_patches(self) -> None:
        """Blobs and thin sheets of other contrast, so that no one anatomy is all there is."""
        rng = self.plane.rng("patches")
        for index in range(3):
            length = log_uniform(rng, 5, 30)
            field = self.plane.waves(f"patch {index}", length)
            depth = (field - rng.uniform(0.5, 1.8)) * length / 2.5
            if index == 0:
                depth = rng.uniform(0.3, 1.5) - np.abs(depth)
            where = self.plane.inside(depth, rng.uniform(1, 4)) * ~self.deep * (self.s0 > 0)
            change = rng.normal(0, 1, 3).tolist()
            self.s0 *= 1 + where * 0.08 * change[0]
            self.r2star *= np.exp(where * 0.2 * change[1])
            self.susceptibility += where * 2 * (change[1] + change[2])

    def paint_veins(self) -> None:
        """Thin tubes where two smooth fields are both near zero."""
        rng, length = self.plane.rng("veins"), max(self.size / 6, 8)
        first, second = (self.plane.waves(f"vein {n}", length * (n + 1)) for n in range(2))
        away = np.hypot(first, second * rng.uniform(0.2, 0.8)) * length / 2.5
        where = self.plane.inside(rng.uniform(0.3, 0.9) - away) * self.brain * ~self.deep
        self.paint(where, rng.uniform(0.7, 1.1), rng.uniform(50, 120), rng.uniform(15, 50))

    def add_texture(self) -> None:
        rng = self.plane.rng("texture")
        shared, own = (self.plane.texture(name, rng.uniform(0.9, 1.8)) for name in ("a", "b"))
        self.r2star *= np.exp(rng.uniform(0.02, 0.12) * shared)
        self.susceptibility += rng.uniform(0.3, 2) * shared * self.brain
        shading = rng.uniform(0, 0.25) * self.plane.waves("shading", self.size)
        self.s0 *= np.exp(rng.uniform(0.01, 0.05) * own + rng.normal(0, 0.02) * shared + shading)

    def paint_sinuses(self) -> np.ndarray:
        """Pockets of air and of spongy bone at the edge of the brain; returns where."""
        rng, anywhere = self.plane.rng("sinuses"), np.zeros(self.plane.shape, bool)
        cells = self.plane.waves("cells", rng.uniform(1.5, 5))
        for _ in range(4):
            angle, radius = rng.uniform(0, 2 * np.pi), self.size * rng.uniform(0.05, 0.14)
            direction = np.array([rng.normal(0, 0.12), np.cos(angle), np.sin(angle)])
            centre = direction * self.radii * rng.uniform(0.72, 0.9)
            pocket = self.plane.inside(radius - self.plane.distance(centre)) * (self.s0 > 0)
            self.paint(pocket, rng.uniform(0.5, 1.1), rng.uniform(60, 250), 0)
            empty = pocket * self.plane.inside(cells + rng.choice([0, 0.5, 10]))
            self.s0 *= 1 - empty
            self.local_field += rng.uniform(0, 40) * cells * pocket
            self.local_field += rng.uniform(20, 160) * self.plane.dipole(centre, radius, self.axis)
            anywhere |= pocket > 0
        return anywhere

    def paint_microbleeds(self, brain: np.ndarray, extra: int) -> np.ndarray:
        """Spheres 3 to 5 voxels across: six on the middle slice, `extra` on this, 18 elsewhere."""
        rng, labels = self.plane.rng("microbleeds"), np.zeros(self.plane.shape, np.int32)
        for index in range(24 + extra):
            angle = 2 * np.pi * (index + rng.uniform(0, 0.6)) / 6
            height = 0 if index < 6 else rng.uniform(-0.6, 0.6)
            centre = np.array([height, np.cos(angle), np.sin(angle)]) * self.radii
            centre[1:] *= rng.uniform(0.4, 0.62)
            if index >= 24:
                y, z = (rng.choice(axis.ravel()) for axis in (self.plane.y, self.plane.z))
                centre = np.array([self.plane.x, y, z]) + rng.uniform(-0.5, 0.5, 3)
            radius, strength = rng.uniform(1.5, 2.5), rng.uniform(5, 30)
            tissue = rng.uniform(0.7, 1.0), rng.uniform(70, 160), 0.0
            if abs(centre[0] - self.plane.x) < 6 * radius:
                where = self.plane.inside(radius - self.plane.distance(centre)) * brain
                self.paint(where, *tissue)
                self.local_field += strength * self.plane.dipole(centre, radius, self.axis)
                labels[where > 0.5] = index + 1
        return labels

    def field_and_phase(self) -> tuple[np.ndarray, np.ndarray]:
        plane, rng = self.plane, self.plane.rng("field")
        shim = rng.uniform(3, 30) * plane.waves("shim", self.size) + rng.normal(0, 15)
        field = self.local_field + shim + plane.field_of(self.susceptibility, self.axis)
        slope = rng.normal(0, 0.04, 2).tolist()
        phase = slope[0] * plane.y + slope[1] * plane.z + 0.5 * plane.waves("phase", self.size)
        return field, phase + rng.uniform(0, 2 * np.pi)

    def _mirrored(self, centre: object, radii: tuple[float, ...]) -> list[np.ndarray]:
        sizes = np.array(radii) * self.radii
        parts = []
        for side in (-1, 1):
            away = self.plane.distance(np.asarray(centre) * [1, 1, side] * self.radii, sizes)
            depth = (1 + 0.1 * self.wobble - away) * float(sizes.min())
            parts.append(self.plane.inside(depth, 1.5) * self.brain)
        return parts
