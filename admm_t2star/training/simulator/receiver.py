"""From echo images to virtual-coil k-space, with maps as good as a calibration makes them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from admm_t2star.calibration.coils import (
    compression_matrix,
    covariance,
    noise_level,
    outer_samples,
)
from admm_t2star.calibration.region import LARGEST
from admm_t2star.calibration.scale import coarse_magnitude, tissue_level
from admm_t2star.operators.elementwise import polar, power
from admm_t2star.operators.fourier import fft2c, gaussian_blur, grid_radius, ifft2c, resize_centred
from admm_t2star.simulation.acquisition import complex_noise
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.space import log_uniform


@dataclass(frozen=True)
class Received:
    """A fully sampled window, divided by `scale`.

    Attributes:
        kspace: `(echo, coil, ky, kz)`.
        maps: `(coil, y, z)`, slightly wrong.
        noise: The noise level, as the pipeline would estimate it.
        scale: The level of tissue before that division.
        truth: The noise-free echoes, as `maps` combine the coils.
        noisy: The echoes that all of `kspace` gives, with its noise.
    """

    kspace: Tensor
    maps: Tensor
    noise: float
    scale: float
    truth: Tensor
    noisy: Tensor


def receive(
    echoes: Tensor,
    coils: int,
    noise: float,
    mask: Tensor,
    retained_signal: float,
    rng: np.random.Generator,
    bright_echoes: int = 1,
) -> Received:
    """Scans the echoes with random coils. The noise is estimated from the samples in `mask`.

    The maps reach as far as any of the first `bright_echoes` has signal.
    """
    shape = (echoes.shape[1], echoes.shape[2])
    maps = torch.from_numpy(coil_maps(shape, coils, rng, rng.uniform(-0.5, 0.5)))
    full = fft2c(echoes[:, None] * maps)
    full += _mixed(_noise_mixing(coils, rng), complex_noise(full.shape, noise, rng))
    outer = outer_samples(grid_radius(shape), mask)
    noise = noise_level(covariance(full.transpose(0, 1)[:, outer]))
    centre = resize_centred(full, (min(LARGEST, *shape),) * 2)
    retained = 1 - (1 - retained_signal) * log_uniform(rng, 0.25, 3.25)
    matrix = compression_matrix(covariance(centre.transpose(0, 1).flatten(1)), noise, retained)
    # A window may lie in a dim or a bright part of the image, which has one scale.
    brightness = rng.lognormal(0, 0.2) if rng.random() < 0.8 else log_uniform(rng, 0.25, 2)
    scale = tissue_level(coarse_magnitude(centre[0], shape)) / brightness
    full, maps = _mixed(matrix / scale, full), _mixed(matrix, maps)
    estimated = _as_estimated(maps, echoes[:bright_echoes], rng)
    truth = echoes * (estimated.conj() * maps).sum(0) / scale
    noisy = (ifft2c(full) * estimated.conj()).sum(1)
    return Received(full, estimated, noise / scale, scale, truth, noisy)


def _mixed(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix.to(values.dtype) @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _noise_mixing(coils: int, rng: np.random.Generator) -> Tensor:
    """A matrix that makes the coils' noise correlated and unequal, as without a noise scan."""
    strength = rng.choice([0, 0, 0.3, 0.7])
    gains = torch.tensor(rng.lognormal(0, strength / 3, coils))
    mixing = gains[:, None] * (
        torch.eye(coils) + complex_noise((coils, coils), strength, rng) / coils**0.5
    )
    return mixing * coils**0.5 / torch.linalg.matrix_norm(mixing)


def _as_estimated(maps: Tensor, leading: Tensor, rng: np.random.Generator) -> Tensor:
    """Adds a calibration's errors. ESPIRiT is slow, and on a small window errs in unusual ways."""
    nodes = int(rng.integers(4, 12))
    errors = complex_noise((len(maps), nodes, nodes), log_uniform(rng, 0.002, 0.025), rng)
    parts = torch.stack([errors.real, errors.imag])
    smooth = functional.interpolate(parts, maps.shape[1:], mode="bicubic")
    maps = maps + torch.complex(*smooth) / len(maps) ** 0.5
    maps = maps * power(maps).sum(0).rsqrt()
    if rng.random() < 0.8:
        maps = maps * polar(gaussian_blur(leading[0], rng.uniform(3, 5)))[1]
    if rng.random() < 0.7:
        level = leading.abs().amax(0)
        inside = level > 0.12 * level.quantile(0.9)
        near = gaussian_blur(inside.to(maps.dtype), rng.uniform(2, 5)).real
        maps = maps * (near > 0.01)
    return maps
