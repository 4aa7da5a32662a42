"""Receive coils."""

import numpy as np


def coil_maps(
    shape: tuple[int, int], coils: int, seed: int | np.random.Generator, height: float = 0.0
) -> np.ndarray:
    """Unit-norm sensitivities `(coil, y, z)` of a randomly built array of loops around the head.

    `height` runs from −1 to 1 through the slices of a volume; one seed gives one array.
    """
    rng = np.random.default_rng(seed)
    y, z = np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), indexing="ij")
    rings = int(rng.integers(1, 4)) if coils >= 8 else 1
    radius, size, spread = rng.uniform(1.1, 1.5), rng.uniform(0.35, 0.8), rng.uniform(0.2, 0.6)
    falloff, start = rng.uniform(1.3, 1.8), rng.uniform(0, 2 * np.pi)
    maps = np.empty((coils, *shape), np.complex64)
    for coil in range(coils):
        angle = start + 2 * np.pi * (coil + rng.normal(0, 0.1)) / coils
        dy, dz = y - float(radius * np.cos(angle)), z - float(radius * np.sin(angle))
        dx = spread * (coil % rings - (rings - 1) / 2) - 0.7 * height
        # The transverse field of a distant loop, whose phase turns with the direction to it.
        strength = rng.uniform(0.8, 1.2) / (dy**2 + dz**2 + dx**2 + size**2) ** falloff
        tilt = rng.normal(0, 0.3, 2).tolist()
        phase = tilt[0] * y + tilt[1] * z + rng.uniform(0, 2 * np.pi)
        maps[coil] = strength * (dy + 1j * dz) * np.exp(1j * phase)
    return maps / np.linalg.norm(maps, axis=0)
