"""Training examples drawn from the phantom, each under another protocol."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.coils import (
    RETAINED_SIGNAL,
    compression_matrix,
    covariance,
    noise_level,
    outer_samples,
)
from admm_t2star.calibration.espirit import espirit
from admm_t2star.calibration.region import LARGEST
from admm_t2star.calibration.scale import coarse_magnitude, tissue_level
from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.fourier import fft2c, grid_radius, ifft2c, resize_centred
from admm_t2star.sampling.masks import PATTERNS, line_mask, poisson_disk
from admm_t2star.simulation.acquisition import complex_noise, full_kspace, with_bipolar_offsets
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.phantom import make_phantom
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.reference import fit_echoes
from admm_t2star.training.example import Supervised, automatic_tissue

Range = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Small windows on a full-size head, so that steps are quick and detail keeps its size.

    configs/data/simulator.yaml explains the attributes.
    """

    size: int
    head_size: Range
    rate: Range
    echoes: Sequence[int]
    coils: Sequence[int]
    noise: Range
    grain: Range
    fat: float
    bipolar: float
    microbleeds: Sequence[int]
    validation_size: int
    retained_signal: float = RETAINED_SIGNAL

    description = "simulated phantoms, validated on others"
    digest = "simulator"

    def __post_init__(self) -> None:
        for name in ("head_size", "rate", "noise", "grain"):
            if len(bounds := getattr(self, name)) != 2 or bounds[0] > bounds[1]:
                raise InputError(f"data.{name} is {bounds}; give [lowest,highest]")
        if self.size < 24 or min(self.echoes, default=0) < 2 or not self.coils:
            raise InputError("the simulator needs a size of 24, two echoes and a coil; raise them")

    @property
    def protocol(self) -> Protocol:
        """Wider than the ranges asked for, by the few line masks and nearly full masks drawn."""
        spans = {
            "sampling rate": (self.rate[0], 0.95),
            "number of echoes": (min(self.echoes), max(self.echoes)),
            "number of coils": (min(self.coils), max(self.coils)),
            "noise": (0, self.noise[1]),
        }
        return Protocol(dict(spans))

    def validation(self, index: int, rng: np.random.Generator) -> Supervised:
        return self.training(rng)

    def training(self, rng: np.random.Generator) -> Supervised:
        while True:
            example = self._draw(rng)
            if example.tissue.float().mean() > 0.2:
                return example

    def _draw(self, rng: np.random.Generator) -> Supervised:
        shape = (self.size, self.size)
        zoom = max(rng.uniform(*self.head_size) / self.size, 1)
        times = self._echo_times(rng)
        echoes, microbleeds = self._object(times, zoom, rng)
        coils = int(rng.choice(self.coils))
        maps = torch.from_numpy(coil_maps(shape, coils, rng, rng.uniform(-0.5, 0.5)))
        full = full_kspace(echoes, maps, _log_uniform(rng, self.noise), rng)
        mask = torch.from_numpy(self._mask(len(times), coils, round(LARGEST / zoom), rng))

        # The mask's own centre shrinks with the window, too far to calibrate from.
        centre = resize_centred(full, (min(LARGEST, self.size),) * 2)
        outer = outer_samples(grid_radius(shape), mask)
        noise = noise_level(covariance(full.transpose(0, 1)[:, outer]))
        scale = tissue_level(coarse_magnitude(centre[0], shape)) * rng.lognormal(0, 0.15)
        in_centre = covariance(centre.transpose(0, 1).flatten(1))
        matrix = compression_matrix(in_centre, noise, self.retained_signal)
        full, centre = (
            torch.einsum("vc,ecyz->evyz", (matrix / scale).to(full.dtype), k)
            for k in (full, centre)
        )
        sensitivities = espirit(centre[:3], shape, noise / scale, crop=rng.choice([0, 0.5, 0.8]))
        problem = Problem(
            (full * mask[:, None])[None],
            CartesianSense(sensitivities[None], mask[None]),
            torch.tensor(times, dtype=torch.float32),
            torch.tensor([noise / scale]),
        )
        gauge = sensitivities.conj() * (matrix.to(maps.dtype) @ maps.flatten(1)).view(-1, *shape)
        truth = (echoes * gauge.sum(0) / scale)[None]
        reference = fit_echoes(truth, problem.echo_times, torch.zeros(1))
        return Supervised(problem, reference, automatic_tissue(reference, 0), microbleeds[None])

    def _echo_times(self, rng: np.random.Generator) -> np.ndarray:
        gaps = np.ones(int(rng.choice(self.echoes)) - 1)
        if rng.random() < 0.15:
            gaps = rng.uniform(0.5, 1.5, len(gaps))
        span = rng.uniform(0.4, 1) * min(0.045, 0.012 + 0.008 * len(gaps))
        return rng.uniform(0.002, 0.008) + span * np.cumsum([0, *gaps]) / gaps.sum()

    def _object(
        self, times: np.ndarray, zoom: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """The echo images, and the labels of the microbleeds."""
        shape, oversampling = (self.size, self.size), int(rng.choice([1, 2, 2]))
        phantom = make_phantom(
            shape,
            int(rng.integers(2**31, 2**32)),  # seeds below 2³¹ are left for testing
            height=0 if rng.random() < 0.6 else rng.uniform(-0.7, 0.7),
            fat=rng.random() < self.fat,
            zoom=zoom,
            oversampling=oversampling,
            extra_microbleeds=int(rng.choice(self.microbleeds or [0])),
        )
        # Cutting k-space brings partial volumes, dephasing within voxels and ringing.
        spectrum = fft2c(torch.from_numpy(phantom.echoes(times) * _outline(phantom.s0.shape, rng)))
        echoes = ifft2c(resize_centred(spectrum, shape)) / oversampling
        if rng.random() < self.bipolar:
            echoes = with_bipolar_offsets(echoes, rng)
        if rng.random() < 0.6:
            echoes = echoes + complex_noise(echoes.shape, _log_uniform(rng, self.grain), rng)
        return echoes, torch.from_numpy(phantom.microbleeds[::oversampling, ::oversampling])

    def _mask(self, echoes: int, coils: int, centre: int, rng: np.random.Generator) -> np.ndarray:
        shape, (low, high), kind = (self.size, self.size), self.rate, rng.random()
        rate = low * (high / low) ** rng.random() ** (1.7 if coils > 4 else 0.7)
        if kind < 0.06:
            mask = line_mask(shape, echoes, max(rate, rng.uniform(0.25, 0.6)), centre, rng)
            return mask if rng.random() < 0.5 else mask[[0] * echoes]
        return poisson_disk(
            shape,
            echoes,
            max(rate, (centre + 1) ** 2 / self.size**2) if kind > 0.09 else rng.uniform(0.6, 0.95),
            d_min=rng.choice([0, 2, 2, 2]),
            calibration=centre,
            pattern=PATTERNS[rng.choice([0, 1, 1, 2])],  # type: ignore[arg-type]
            variable_density=rng.random() < 0.2,
            seed=rng,
        ).mask


def _outline(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Air around the window: tissue that wraps around the field of view defeats ESPIRiT."""
    y, z = (np.abs(np.linspace(-1, 1, n)) / rng.uniform(0.84, 0.96) for n in shape)
    squareness = rng.uniform(2, 4)
    radius = (y[:, None] ** squareness + z**squareness) ** (1 / squareness)
    return np.clip(0.5 + (1 - radius) * shape[0] / 2, 0, 1).astype(np.float32)


def _log_uniform(rng: np.random.Generator, bounds: Range) -> float:
    return float(np.exp(rng.uniform(*np.log(bounds))))
