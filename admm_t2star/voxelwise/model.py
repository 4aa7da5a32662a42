"""The signal model at the echo times of one scan."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from admm_t2star.errors import InputError

# Echo times within this share of a gap of even spacing count as even, since headers round them.
_EVEN = 0.01


@dataclass(frozen=True, eq=False)
class EchoModel:
    """s(t) = (W + F · fat(t)) · exp((2πi ψ - R2*) t).

    Build it with `water_fat_model`, or with `one_exponential`, in which F is absent.

    Attributes:
        times: `(echo,)` seconds, rising.
        species: `(species, echo)` complex, the signal of unit water, then that of unit fat.
        frequency: The imaging frequency in MHz; 0 for one exponential, which needs none.
        period: Hz by which ψ can change without changing the fit; None for uneven spacing.
    """

    times: np.ndarray
    species: np.ndarray
    frequency: float = 0.0
    period: float | None = field(init=False)

    def __post_init__(self) -> None:
        gaps = np.diff(self.times)
        if not (len(gaps) and np.isfinite(gaps).all() and gaps.min() > 0 and self.times[0] >= 0):
            raise InputError(
                "the echo times are not two or more that rise; give them in seconds, in order"
            )
        off_even = abs(self.times - self.times[0] - gaps.mean() * np.arange(len(self.times)))
        period = float(1 / gaps.mean()) if off_even.max() < _EVEN * gaps.mean() else None
        object.__setattr__(self, "period", period)

    @classmethod
    def one_exponential(cls, echo_times: ArrayLike) -> "EchoModel":
        """The model without fat, at `(echo,)` times in seconds."""
        times = np.asarray(echo_times, float)
        return cls(times, np.ones((1, len(times)), complex))

    @property
    def r2star_range(self) -> tuple[float, float]:
        """The bounds on R2* in 1/s. The lower is negative, so that noise does not bias a mean."""
        return float(-0.5 / self.times[-1]), float(5 / self.times[1])

    @property
    def fast_decay(self) -> float:
        """The R2* in 1/s beyond which the third echo is below 1/e of the first.

        Two echoes cannot tell fat from the field, so the fat fraction then rests on a weak echo.
        """
        return float(1 / (self.times[2] - self.times[0]))

    def decay_rates(self, step: float) -> np.ndarray:
        """A grid of R2* in 1/s from zero, in steps of `step` / the signal's spread in time.

        The steps also widen with R2*, as fast decays are rare and say little about the field.
        """
        rates, times = [0.0], self.times - self.times[0]
        while rates[-1] < min(self.r2star_range[1], 1.5 / times[1]):
            weights = np.exp(-2 * rates[-1] * times)
            mean, square = np.stack([times, times**2]) @ weights / weights.sum()
            rates.append(rates[-1] + step * ((square - mean**2) ** -0.5 + 2 * rates[-1]))
        return np.minimum(rates, self.r2star_range[1])

    def echoes(
        self, amplitudes: np.ndarray, field_hz: np.ndarray, r2star: np.ndarray
    ) -> np.ndarray:
        """The signal `(echo, ...)`, complex in single precision.

        Args:
            amplitudes: `(species, ...)` real or complex, W and F.
            field_hz: `(...)` ψ in Hz.
            r2star: `(...)` in 1/s.
        """
        echoes = np.empty((len(self.times), *np.shape(r2star)), np.complex64)
        for n, time in enumerate(self.times.tolist()):
            mixture = np.tensordot(self.species[:, n].astype(np.complex64), amplitudes, 1)
            echoes[n] = mixture * phasor(2 * np.pi * time * field_hz) * np.exp(-time * r2star)
        return echoes


def phasor(angles: np.ndarray) -> np.ndarray:
    """exp(i · angles) in single precision, ten times as fast as NumPy's complex exponential."""
    angles = np.asarray(angles, np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def power(values: np.ndarray) -> np.ndarray:
    """The squared magnitude of real or complex values."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2
