"""Water and fat with one R2*, as a complex signal model."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.operators.elementwise import power, scaled
from admm_t2star.operators.fourier import plus_blur
from admm_t2star.operators.linear import LinearMap
from admm_t2star.operators.subspace import mix_echoes
from admm_t2star.solvers.signals.log_linear import LOG_LIMIT, RATES, relative_times
from admm_t2star.solvers.signals.model import ComplexSignalModel
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model


class _Maps(NamedTuple):
    """The planes of this model's maps. The first six are fitted, and the search sets the others.

    `field` is in radians over the mean echo time, and `apart` is 1 where water and fat have
    separate phases. Elsewhere, fat is ahead of water by `lead`. The last two planes may be
    left out.
    """

    log_s0: Tensor
    rate: Tensor
    share_real: Tensor
    field: Tensor
    phase: Tensor
    share_imaginary: Tensor
    apart: Tensor
    odd_even: Tensor
    sign: Tensor
    ambiguous: Tensor
    lead: Tensor = torch.zeros(())
    first_echo: Tensor = torch.zeros(())

    @classmethod
    def of(cls, maps: Tensor) -> "_Maps":
        return cls(*maps.split(1, 1))

    @property
    def share(self) -> Tensor:
        """F/(W + F) of the complex amplitudes, which is well defined in pure water and pure fat."""
        return torch.complex(self.share_real, self.share_imaginary)

    def angle(self, times: Tensor) -> Tensor:
        return self.phase + times * self.field + _errors(times, self.odd_even, self.first_echo)


class WaterFat(ComplexSignalModel):
    """U = S0·(1 − f + f·Σ αₚ exp(2πi fₚ t))·exp(iφ + (2πi ψ − R2*)·t), for a fat fraction f.

    Each voxel has a second solution with water and fat swapped. So a fit from scratch begins with a
    graph cut for a smooth field ψ. That search also finds the sign of precession, the phase between
    odd and even echoes, any error in that of the first echo, and whether water and fat need
    separate phases. It is a constant to the gradient, and the steps that refine it are
    differentiable.

    A solution's `s0` is water plus fat. Its `parameters` hold `fat_fraction` in percent; `phase`,
    `fat_phase` (by which fat leads water), `odd_even_phase` and `first_echo_phase` in radians; the
    `sign` of precession; and `ambiguous`, which is 1 where water and fat may be swapped.

    Args:
        field_strength: Tesla.
        frequency: The imaging frequency in MHz, which is more exact and is preferred.
        ppm: The shift of each peak of fat from water at 37 °C; by default six peaks.
        shares: The relative area of each.
        sign: 1 if phase grows with frequency, and -1 if it falls; by default the data decide.
        temperature: °C, by which water moves against fat; by default that of the body.

    Raises:
        InputError: There is no field strength, or the temperature is not that of liquid water. A
            fit also refuses echo times that cannot tell fat from water.
    """

    fit_steps, tolerance = (3, 1), 0.0  # the search starts it near the answer
    smooth_variance, blur = 0.7, 2.5
    temperature: float | None = None  # a model that an earlier release pickled has none

    def __init__(
        self,
        field_strength: float | None = None,
        *,
        frequency: float | None = None,
        ppm: Sequence[float] | None = None,
        shares: Sequence[float] | None = None,
        sign: int | None = None,
        temperature: float | None = None,
    ) -> None:
        super().__init__()
        self.frequency, self.sign = imaging_frequency(field_strength, frequency), sign
        spectrum = FatSpectrum() if ppm is None and shares is None else FatSpectrum(ppm, shares)  # type: ignore[arg-type]
        self.ppm, self.shares, self.temperature = ppm, shares, temperature
        spectrum.at_temperature(temperature)  # refuses it now, and not in the first fit
        self._spectrum = spectrum
        self._guide: np.ndarray | None = None

    @property
    def _peaks(self) -> FatSpectrum:
        return self._spectrum.at_temperature(self.temperature)

    def guided(self, field_hz: np.ndarray) -> "WaterFat":
        """A copy whose search stays near a field `(y, z)` in Hz; NaN stands for no guidance."""
        other = copy.copy(self)
        other._guide = field_hz
        return other

    def predict(self, times: Tensor, s0: Tensor, r2star: Tensor, **others: Tensor) -> Tensor:
        fraction, angle = others["fat_fraction"] / 100, 2 * torch.pi * times * others["field_hz"]
        mixture = 1 - fraction + self._fat(times) * _phasor(others["fat_phase"], fraction)
        errors = _errors(times, others["odd_even_phase"], others.get("first_echo_phase", 0.0))
        angle = angle + others["phase"] + errors
        return _signed(mixture * _phasor(angle, s0 * (-times * r2star).exp()), others["sign"])

    def forward(self, maps: Tensor, echo_times: Tensor) -> Tensor:
        m, times = _Maps.of(self.bounded(maps)), relative_times(echo_times)
        mixture = 1 + m.share * self._contrast(m, echo_times)
        return _signed(mixture * _phasor(m.angle(times), (m.log_s0 - times * m.rate).exp()), m.sign)

    def covariance(self, of_prior: LinearMap) -> LinearMap:
        """The prior takes a little fat for noise, so the data may add any smooth image."""
        return plus_blur(of_prior, self.smooth_variance, self.blur)

    def named(self, maps: Tensor, echo_times: Tensor) -> dict[str, Tensor]:
        m = _Maps.of(self.bounded(maps))
        # Under one phase the fraction keeps its sign, so that noise does not bias it near 0 and 1.
        fat, water, apart = m.share + 1e-9, 1 - m.share, m.apart > 0.5
        total = torch.where(apart, fat.abs() + water.abs(), 1)
        return {
            "s0": m.log_s0.exp() * total,
            "r2star": m.rate / echo_times.mean(),
            "fat_fraction": 100 * torch.where(apart, fat.abs() / total, fat.real),
            "field_hz": m.field / (2 * torch.pi * echo_times.mean()),
            "phase": m.phase + apart * water.angle(),
            "fat_phase": apart * (fat * water.conj()).angle() + m.lead,
            "odd_even_phase": m.odd_even,
            "first_echo_phase": m.first_echo,
            "sign": m.sign,
            "ambiguous": m.ambiguous,
        }

    def bounded(self, maps: Tensor) -> Tensor:
        # Noise may take R2* below 0 and the fraction beyond 0 and 1. Cutting it would bias a mean.
        low, high = maps.new_tensor(
            [(-2 * LOG_LIMIT, LOG_LIMIT), (-0.5, RATES[1]), (-0.25, 1.25)]
        ).T
        return torch.cat(
            [maps[:, :3].clamp(low[:, None, None], high[:, None, None]), maps[:, 3:]], 1
        )

    def start(self, observed: Tensor, echo_times: Tensor, kept: Tensor | None) -> Tensor:
        from admm_t2star.water_fat.start import slice_start  # SciPy is slow to import

        model = water_fat_model(echo_times.numpy(force=True), self.frequency, self._peaks)
        slices = [slice_start(x, model, self.sign, self._guide) for x in observed.numpy(force=True)]
        s0, r2star, fraction, field, *others = (
            torch.tensor(np.stack(slices)).to(echo_times).split(1, 1)
        )
        mean = echo_times.detach().mean()
        level = s0.clamp(min=1e-6).log()
        return torch.cat([level, r2star * mean, fraction, 2 * torch.pi * mean * field, *others], 1)

    def step(
        self, maps: Tensor, observed: Tensor, echo_times: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, VoxelQuadratic]:
        m, times = _Maps.of(maps), relative_times(echo_times)
        measured = _signed(observed, m.sign) * _phasor(-m.angle(times))
        decay = (m.log_s0 - times * m.rate).exp()
        by_share = scaled(self._contrast(m, echo_times), decay)
        model = decay + m.share * by_share
        # The slopes by H0, R2*, the field and the phase are the model times 1, −t, i·t and i, so a
        # few sums over the echoes give all of the normal equations.
        powers = torch.stack([times**0, times, times**2]).flatten(1)
        residual, conjugate = measured - model, model.conj().resolve_conj()
        e0, e1, e2 = (powers @ power(model).flatten(2)).unflatten(2, maps.shape[2:]).unbind(1)
        c0, c1 = mix_echoes(powers[:2], conjugate * by_share).unbind(1)
        r0, r1 = mix_echoes(powers[:2], conjugate * residual).unbind(1)
        along, own, zero = (by_share.conj() * residual).sum(1), power(by_share).sum(1), 0 * e0
        free = m.apart[:, 0]  # under one phase, the imaginary part of the share stays zero
        d0, d1 = c0 * free, c1 * free
        rows = [
            (e0, -e1, c0.real, zero, zero, -d0.imag),
            (-e1, e2, -c1.real, zero, zero, d1.imag),
            (c0.real, -c1.real, own, c1.imag, c0.imag, zero),
            (zero, zero, c1.imag, e2, e1, d1.real),
            (zero, zero, c0.imag, e1, e0, d0.real),
            (-d0.imag, d1.imag, zero, d1.real, d0.real, own),
        ]
        matrix = torch.stack([x for row in rows for x in row], 1).unflatten(1, (6, 6))
        descent = torch.stack(
            [r0.real, -r1.real, along.real, r1.imag, r0.imag, along.imag * free], 1
        )
        change = VoxelQuadratic(matrix, descent).damped_step(self.damping)
        maps = torch.cat([maps[:, :6] + change, maps[:, 6:]], 1)
        # Phases wrap, so only S0, R2* and the fraction are left to the wavelets.
        return maps, VoxelQuadratic(matrix[:, :3, :3], 0 * descent[:, :3]).moved_to(maps[:, :3])

    def _contrast(self, m: _Maps, echo_times: Tensor) -> Tensor:
        """The signal of unit fat less that of unit water."""
        return self._fat(echo_times.view(-1, 1, 1)) * _phasor(m.lead) - 1

    def _fat(self, times: Tensor) -> Tensor:
        peaks = self._peaks
        ppm, shares = times.new_tensor(peaks.ppm), times.new_tensor(peaks.shares)
        return _phasor(2 * torch.pi * self.frequency * ppm * times[..., None], shares).sum(-1)


def _signed(echoes: Tensor, sign: Tensor) -> Tensor:
    return torch.complex(echoes.real, echoes.imag * sign)


def _phasor(angle: Tensor, magnitude: Tensor | float = 1.0) -> Tensor:
    return torch.complex(magnitude * angle.cos(), magnitude * angle.sin())


def _errors(times: Tensor, odd_even: Tensor, first_echo: Tensor | float) -> Tensor:
    """The radians that the readout adds to each echo."""
    index = torch.arange(len(times)).to(times).view(-1, 1, 1)
    return (1 - 2 * (index % 2)) * odd_even + (index == 0) * first_echo
