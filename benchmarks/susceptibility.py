"""How far susceptibility from the field map reads low in small nuclei, on a simulated head.

    python -m benchmarks.susceptibility

Spheres of 0.12 ppm are put into a slab of the phantom, with voxels of 1 mm at 3 T. The phantom's
own field is subtracted, which is a perfect removal of the background. The same inversion is applied
to the true field, so its own bias cancels.
"""

import numpy as np
import torch

from admm_t2star import Simulation, reconstruct
from admm_t2star.operators.fourier import fft2c
from admm_t2star.simulation.acquisition import complex_noise
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.phantom import make_phantom
from admm_t2star.simulation.scan import along_readout

SCAN = Simulation(shape=(20, 192, 192), rate=0.1)
DIAMETERS, COPIES = (4, 6, 8, 12), 4
HERTZ = 0.12 * 42.577 * 3
# Iron raises R2* too, by about 130/s per ppm at 3 T.
RATE = 15.0
# Truncated k-space division takes the dipole kernel to be at least this large.
THRESHOLD = 0.15
PADDED = (64, 192, 192)


def nuclei() -> np.ndarray:
    """The diameter of the sphere that each voxel lies in, and 0 elsewhere."""
    x, y, z = np.ix_(*(np.arange(size) - size // 2 for size in SCAN.shape))
    labels = np.zeros(SCAN.shape, int)
    for row in range(COPIES):
        for column, diameter in enumerate(np.roll(DIAMETERS, row)):
            distance = np.sqrt(x**2 + (y - 20 * row + 30) ** 2 + (z - 20 * column + 30) ** 2)
            labels[distance <= diameter / 2] = diameter
    return labels


def convolved(volume: np.ndarray, inverse: bool = False) -> np.ndarray:
    """With the field of a dipole along z, or with its truncated inverse."""
    kx, ky, kz = np.ix_(*map(np.fft.fftfreq, PADDED[:2]), np.fft.rfftfreq(PADDED[2]))
    kernel = 1 / 3 - kz**2 / (kx**2 + ky**2 + kz**2 + 1e-12)
    if inverse:
        kernel = np.sign(kernel) / np.maximum(abs(kernel), THRESHOLD)
    kernel[0, 0, 0] = 0
    axes = (0, 1, 2)
    return np.fft.irfftn(np.fft.rfftn(volume, PADDED, axes) * kernel, PADDED, axes)[: len(volume)]


def main() -> None:
    labels, times, matrix = nuclei(), np.array(SCAN.echo_times), (SCAN.shape[1], SCAN.shape[2])
    field, mask = convolved(HERTZ * (labels > 0)), torch.from_numpy(SCAN.sampling.mask[:, None])
    rng, heads = np.random.default_rng(0), []
    kspace = np.zeros((len(times), SCAN.coils, *matrix, SCAN.slices), np.complex64)
    for index in range(SCAN.slices):
        height = 2 * (index - SCAN.slices // 2) / matrix[0]
        heads.append(make_phantom(matrix, SCAN.seed, height=height))
        change = 2j * np.pi * field[index] - RATE * (labels[index] > 0)
        echoes = heads[-1].echoes(times) * np.exp(change * times[:, None, None]).astype("c8")
        coils = coil_maps(matrix, SCAN.coils, SCAN.seed, height)
        clean = fft2c(torch.from_numpy(echoes[:, None] * coils))
        kspace[..., index] = (clean + complex_noise(clean.shape, SCAN.noise, rng)) * mask
    maps = reconstruct(np.moveaxis(along_readout(kspace), -1, 2), times)
    assert maps.field_hz is not None

    period, brain = 1 / (times[1] - times[0]), np.array([head.brain for head in heads])
    local = (maps.field_hz - [head.field_hz for head in heads] + period / 2) % period - period / 2
    found, true = (convolved(each * brain, inverse=True) for each in (local, field))
    print(f"Susceptibility at {SCAN.rate:.0%} sampling, against that from the true field")
    for diameter in DIAMETERS:
        inside = (labels == diameter) & brain
        print(f"{diameter:3} mm: {found[inside].mean() / true[inside].mean() - 1:+.0%}")


if __name__ == "__main__":
    main()
