"""Simulated scenes with known water, fat, R2* and field."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model

SIX_AT_3T = 1.2 + 1.1 * np.arange(6)
_PPM_FROM_TMS = np.array([0.9, 1.3, 2.1, 2.76, 4.31, 5.3])
_PERCENT = np.array([8.7, 69.3, 12.8, 0.4, 3.9, 4.8])


def model_at(tesla, times_ms):
    return water_fat_model(np.asarray(times_ms) / 1e3, 42.577478 * tesla)


def signal(model, fraction, r2star, field_hz=0.0):
    """Echoes of unit W + F, for a fat fraction in percent."""
    hz = (_PPM_FROM_TMS - 4.7) * model.frequency
    fats = [np.sum(_PERCENT / 100 * np.exp(2j * np.pi * hz * t)) for t in model.times]
    return np.array(
        [
            (1 + fraction / 100 * (fat - 1)) * np.exp((2j * np.pi * field_hz - r2star) * t)
            for fat, t in zip(fats, model.times, strict=True)
        ]
    )


def noisy(echoes, deviation, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, deviation, (2, *echoes.shape))
    return (echoes + real + 1j * imaginary).astype(np.complex64)


def floor_of(deviation, coils=1):
    return SimpleNamespace(variance=deviation**2, power=2 * coils * deviation**2)


def grid(size, slices=1):
    across = np.linspace(-1, 1, size)
    return np.meshgrid(across, across, 0.1 * (np.arange(slices) - slices // 2), indexing="ij")


def alternating(echoes, theta):
    return echoes * np.exp(1j * np.multiply.outer((-1) ** np.arange(len(echoes)), theta))


@dataclass
class Body:
    model: EchoModel
    echoes: np.ndarray
    tissue: np.ndarray
    trunk: np.ndarray
    liver: np.ndarray
    fraction: np.ndarray
    r2star: np.ndarray
    field_hz: np.ndarray

    def swapped_share(self, fraction):
        return np.mean(abs(fraction - self.fraction)[self.tissue] > 40)


def body(tesla=3.0, times_ms=SIX_AT_3T, size=56, slices=1, noise=0.02, iron=60, ppm=4, seed=0):
    """A trunk with a liver, and two separate arms, under a random smooth field of about `ppm`."""
    model, (x, y, z) = model_at(tesla, times_ms), grid(size, slices)
    trunk, arms = np.hypot(x / 0.85, y / 0.55), np.hypot(x / 0.35, (abs(y) - 0.82) / 0.17)
    radius, liver = np.minimum(trunk, arms), np.hypot(x - 0.2, y) < 0.3
    fraction = np.where(liver, 20.0, np.where(radius > 0.75, 90.0, 2.0))
    r2star = np.where(liver, float(iron), 35.0)
    terms = np.stack([x, y, x * y, x * x - y * y, z], -1)
    shim = np.random.default_rng(seed).normal(size=5)
    field = ppm * model.frequency * terms @ shim / np.linalg.norm(shim)
    field -= field[trunk < 1].mean()
    echoes = (radius < 1) * np.exp(1j * (2 * x - y * y)) * signal(model, fraction, r2star, field)
    echoes = noisy(echoes, noise, seed)
    return Body(model, echoes, radius < 1, trunk < 1, liver, fraction, r2star, field)


def one_peak_scene():
    """A mixed disc, and one of pure water, which a single peak cannot tell from pure fat."""
    model = water_fat_model(SIX_AT_3T / 1e3, 127.7, FatSpectrum((-3.0,), (1.0,)))
    x, y, _ = grid(40)
    mixed, pure = np.hypot(x + 0.5, y) < 0.4, np.hypot(x - 0.5, y) < 0.4
    fat = 0.3 * mixed
    echoes = model.echoes(np.stack([(mixed | pure) - fat, fat]), 0 * x, 30 + 0 * x)
    return model, noisy(echoes, 0.01), mixed, pure
