"""One protocol drawn at random, and the example that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.calibration.region import CALIBRATION_ECHOES, LARGEST
from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.pipeline.models.mapping import mapping_of
from admm_t2star.simulation.acquisition import complex_noise, with_bipolar_offsets, with_echo_phases
from admm_t2star.simulation.space import log_uniform, mostly_low
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.reference import fit_echoes
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.training.example import Example
from admm_t2star.training.simulator.masks import random_mask
from admm_t2star.training.simulator.objects import Scene, apodised
from admm_t2star.training.simulator.receiver import receive

Range = tuple[float, float]

# The main peak of fat is this far from water, in Hz for each tesla.
_FAT_HZ_PER_TESLA = 3.4 * 42.577
# The sampling rates of whole heads, and the share of a tenth of k-space that their centre takes.
_WHOLE_RATE, _WHOLE_CENTRE = (0.08, 0.14), (0.1, 0.7)


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Draws small windows on a full-size object, so steps are quick and detail keeps its size.

    configs/data/simulator.yaml explains the attributes, except for three. The reference maps are
    fitted by the `signal` model, which may bring its own way to `draw_echo_times` from the echo
    counts, and may ask to `conjugate` the images for the other sign of precession.
    """

    size: int = 72
    head_size: Range = (100, 340)
    rate: Range = (0.08, 0.5)
    echoes: Sequence[int] = (2, 3, 3, 4, 4, 4, 4, 5, 5, *[6] * 7, 7, 8, 8, 10, 12, 12, 15)
    coils: Sequence[int] = (1, 2, 4, 8, 8, 8, 12, 16, 16, 16, 20, 24, 32, 32)
    noise: Range = (0.003, 0.07)
    grain: Range = (0.015, 0.08)
    fat: float = 0.45
    bipolar: float = 0.15
    microbleeds: Sequence[int] = (0, 3, 6, 12)
    validation_size: int = 24
    patchwork: float = 0.55
    lines: float = 0.15
    echo_phases: float = 0.3
    long_trains: float = 0.12
    r2star: Range = (12, 250)
    span: Range = (0.25, 5)
    tesla: Range = (0.5, 7)
    retained_signal: float = RETAINED_SIGNAL
    signal: SignalModel | None = None
    draw_echo_times: Callable[[Sequence[int], np.random.Generator], np.ndarray] | None = None
    conjugate: bool = False
    opposed: float = 0.0
    whole_heads: float = 0.0

    description = "simulated phantoms, validated on others"
    digest = "simulator"
    trained_on = ()

    def __post_init__(self) -> None:
        for name in ("head_size", "rate", "noise", "grain", "r2star", "span", "tesla"):
            if len(bounds := getattr(self, name)) != 2 or not 0 < bounds[0] <= bounds[1]:
                raise InputError(f"data.{name} is {bounds}; give [lowest,highest], above 0")
        if self.size < 24 or min(self.echoes, default=0) < 2 or not self.coils:
            raise InputError("the simulator needs a size of 24, two echoes and a coil; raise them")

    @classmethod
    def of(cls, **settings: Any) -> "Simulator":
        """With these settings, except for those that the signal model decides."""
        usual = cls(**settings)
        return replace(usual, **mapping_of(usual.signal).simulator_settings(usual.echoes))

    @property
    def protocol(self) -> Protocol:
        """The ranges trained on. The rate reaches 1, since a few masks are nearly full."""
        spans = {
            "sampling rate": (self.rate[0], 1),
            "number of echoes": (min(self.echoes), max(self.echoes)),
            "number of coils": (min(self.coils), max(self.coils)),
            "noise": (0, self.noise[1]),
        }
        return Protocol(dict(spans))

    def validation(self, index: int, rng: np.random.Generator) -> Example:
        return self.training(rng)

    def training(self, rng: np.random.Generator) -> Example:
        for _ in range(200):
            example = self._draw(rng)
            if example.tissue.float().mean() > 0.2:
                return example
        raise InputError("the simulated tissue drowns in noise; lower data.noise or data.grain")

    def _draw(self, rng: np.random.Generator) -> Example:
        # A share of zero draws nothing, which keeps the examples of each seed as they were.
        kind = rng.random() if self.opposed or self.whole_heads else 1
        opposed = kind < self.opposed and self.draw_echo_times is None
        whole = kind > 1 - self.whole_heads
        zoom = 1 if whole else max(rng.uniform(*self.head_size) / self.size, 1)
        typical = mostly_low(rng, self.r2star, 2.5)
        times = (self._opposed_times if opposed else self._echo_times)(typical, rng)
        # Grain is noise in the object itself. If it dominated late echoes, their noise floor would
        # bias the reference maps.
        most = 0.16 * float(np.exp(-typical * times[-1]))
        grain = min(log_uniform(rng, *self.grain), most) * (rng.random() < 0.85)
        tesla = log_uniform(rng, *self.tesla) if rng.random() < self.fat else None
        if opposed:
            tesla = rng.uniform(0.43, 0.57) / (_FAT_HZ_PER_TESLA * float(times[0]))
        count = int(rng.choice(self.microbleeds or [0]))
        scene = Scene(
            size=self.size, zoom=zoom, times=times, r2star=typical, tesla=tesla, lesions=count
        )
        patchwork = (rng.random() < self.patchwork and not whole) or opposed
        echoes, lesions = self._object(scene, patchwork, grain, rng)
        echoes = echoes.conj().resolve_conj() if self.conjugate else echoes
        coils = int(rng.choice(self.coils))
        rate, centre = self.rate, round(LARGEST / zoom)
        if whole:
            side = self.size * (0.1 * rng.uniform(*_WHOLE_CENTRE)) ** 0.5
            rate, centre = _WHOLE_RATE, min(round(side), LARGEST)
        lines = 0 if whole else self.lines
        mask = torch.from_numpy(random_mask(echoes.shape, rate, coils, centre, rng, lines))
        noise = mostly_low(rng, self.noise, 1.2)
        bright = CALIBRATION_ECHOES if self.opposed else 1
        scan = receive(echoes, coils, noise, mask, self.retained_signal, rng, bright)
        encoding = CartesianSense(scan.maps[None], mask[None])
        problem = Problem(
            (scan.kspace * mask[:, None])[None],
            encoding,
            torch.tensor(times, dtype=torch.float32),
            torch.tensor([scan.noise]),
            scale=torch.ones(1, 1, 1),
        )
        # With nearly all samples, the target is what a full scan would give, noise and all.
        noisy = float(encoding.sampling_rate) ** 3
        target = torch.lerp(scan.truth, scan.noisy, noisy)[None]
        reference = fit_echoes(target, problem.echo_times, torch.zeros(1), self.signal)
        floor, target_floor = np.hypot([noise, noisy * noise], grain) / scan.scale
        first, second = target[:, 0].abs(), target[:, 1].abs()
        tissue = (first > max(0.035, 5 * floor)) & (second > max(0.006, 2.5 * target_floor))
        return Example(problem, reference, tissue & (reference.r2star > typical / 5), lesions)

    def _echo_times(self, r2star: float, rng: np.random.Generator) -> np.ndarray:
        if self.draw_echo_times is not None:
            return self.draw_echo_times(self.echoes, rng)
        gaps = np.ones(int(rng.choice(self.echoes)) - 1)
        if rng.random() < 0.12:
            gaps = rng.uniform(0.5, 1.5, len(gaps))
        long = rng.random() < self.long_trains
        span = self.span[1] * rng.uniform(0.6, 1) if long else mostly_low(rng, self.span, 1.3)
        span = min(span, 1.1 * len(gaps)) / r2star
        first = min(span / len(gaps) * rng.uniform(0.3, 2), 0.5 / r2star)
        return first + span * np.cumsum([0, *gaps]) / gaps.sum()

    def _opposed_times(self, r2star: float, rng: np.random.Generator) -> np.ndarray:
        """Multiples of the first time, so that opposed and in-phase echoes take turns."""
        count = min(self.echoes) if rng.random() < 0.6 else int(rng.choice(self.echoes))
        spacing = min(log_uniform(rng, 0.03, 0.25), self.span[1] / count) / r2star
        return spacing * np.arange(1, count + 1)

    def _object(
        self, scene: Scene, patchwork: bool, grain: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """The echo images, and the labels of the lesions."""
        echoes, lesions = scene.draw(patchwork, rng)
        if rng.random() < self.bipolar:
            echoes = with_bipolar_offsets(echoes, rng)
        if rng.random() < self.echo_phases:
            echoes = with_echo_phases(echoes, 1 / scene.zoom, rng)
        # In a lesion, grain would outlast the signal and teach the model to read it low.
        echoes = echoes + complex_noise(echoes.shape, grain, rng) * (lesions == 0)
        return apodised(echoes, rng) if rng.random() < 0.35 else echoes, lesions[None]
