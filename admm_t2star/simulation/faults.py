"""What a living subject and a real scanner do to a scan, shot by shot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from admm_t2star.errors import InputError

_BREATH_SECONDS = (3.0, 5.5)
_BREATH_DEPTHS = (0.7, 1.3)
# Breathing is this much stronger at one end of a volume's readout, and weaker at the other.
_TOWARDS_CHEST = 0.5
# The scan lasts this many time constants of the gradients' warming.
_WARMING = 2.0
# As shares of the peak of k-space.
_SPIKE_HEIGHTS = (0.1, 0.5)
# The peak and the lost readouts lie within this many steps of the centre.
_CENTRE = 4


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The faults of one scan. `Simulation` explains their sizes.

    Samples are counted in the flat order of `mask`.

    Attributes:
        mask: Bool `(echo, ky, kz)`.
        whole_lines: The readouts run along the first axis of the plane, not through the slices.
        shot_seconds: The time from one excitation to the next.
    """

    mask: np.ndarray
    whole_lines: bool
    echo_times: np.ndarray
    shot_seconds: float
    seed: int
    spikes: int
    clipping: float
    lost_readouts: int
    breathing: float
    drift: float
    shift: float

    @cached_property
    def shots(self) -> np.ndarray:
        """Like `mask`, and -1 outside it. Each excitation reads every echo's next position."""
        readouts = self.mask[:, :1] if self.whole_lines else self.mask
        counts = readouts.reshape(len(readouts), -1).cumsum(1, np.int32).reshape(readouts.shape)
        return np.where(self.mask, counts - 1, -1)

    def field_course(self, height: float) -> np.ndarray:
        """`(shot,)` Hz on top of the true field, at a `height` of −1 to 1 along the readout."""
        times = self.shot_seconds * np.arange(self.shots.max() + 1)
        rng, count = self._rng(0), int(times[-1] / _BREATH_SECONDS[0]) + 3
        ends = rng.uniform(*_BREATH_SECONDS, count).cumsum()
        breath, part = np.divmod(np.interp(times + rng.uniform(*ends[:2]), ends, range(count)), 1)
        # Each breath is followed by a rest.
        lungs = rng.uniform(*_BREATH_DEPTHS, count)[breath.astype(int)] * np.sin(np.pi * part) ** 3
        swing = 2 * self.breathing * (1 + _TOWARDS_CHEST * height) * lungs
        warmth = np.expm1(-_WARMING * np.linspace(0, 1, len(times))) / np.expm1(-_WARMING)
        course = swing + self.drift * warmth
        return course - course.mean()

    def shifted(self, echoes: Tensor) -> Tensor:
        """The `(echo, y, z)` images after the subject has moved along z."""
        ramp = torch.exp(-2j * torch.pi * self.shift * torch.fft.fftfreq(echoes.shape[-1]))
        return torch.fft.ifft(torch.fft.fft(echoes) * ramp)

    @cached_property
    def after_shift(self) -> np.ndarray:
        """Bool `(n,)`: the samples from after the subject moved, about halfway through."""
        return self.shots[self.mask] > self._rng(1).uniform(0.4, 0.6) * self.shots.max()

    def signal_factors(self, height: float) -> np.ndarray:
        """`(n,)` complex64: what the field's course and lost readouts do to one slice's signal."""
        cycles = self.field_course(height)[self.shots] * self.echo_times[:, None, None]
        return (np.exp(2j * np.pi * cycles[self.mask]) * ~self._lost).astype(np.complex64)

    @cached_property
    def central(self) -> np.ndarray:
        """The indices of the samples among which the peak of k-space lies."""
        return np.flatnonzero(self._radius <= _CENTRE)

    def receive(
        self, lines: np.ndarray, index: np.ndarray, peak: float, coil: int | None = None
    ) -> None:
        """Adds the spikes and then clips, in place.

        Args:
            lines: `(n, coil, kx)` k-space; kx has the size 1 unless the scan is a volume.
            index: `(n,)`, which samples these are.
            peak: The largest real or imaginary part of the scan.
            coil: Which coil this is, if `lines` holds only one of them.
        """
        for number in np.flatnonzero(np.isin(self._spiked, index)).tolist():
            rng = self._rng(2, number)
            column, height = rng.integers(lines.shape[2]), rng.uniform(*_SPIKE_HEIGHTS)
            # Every coil hears the spark, each with a strength and a phase of its own.
            draws = rng.random((lines.shape[1] + (coil or 0), 2))[coil or 0 :]
            heard = (0.5 + 0.5 * draws[:, 0]) * np.exp(2j * np.pi * draws[:, 1])
            lines[(index == self._spiked[number]).argmax(), :, column] += peak * height * heard
        if self.clipping < 1:
            for part in (lines.real, lines.imag):
                part.clip(-self.clipping * peak, self.clipping * peak, out=part)

    @cached_property
    def _radius(self) -> np.ndarray:
        """`(n,)`: the steps from each sample's readout to the centre of k-space."""
        _, y, z = np.nonzero(self.mask)
        y, z = y - self.mask.shape[1] // 2, z - self.mask.shape[2] // 2
        return np.abs(z) if self.whole_lines else np.hypot(y, z)

    @cached_property
    def _spiked(self) -> np.ndarray:
        if self.spikes > len(self._radius):
            raise InputError(f"{self.spikes} spikes do not fit in this scan; give fewer")
        return self._rng(3).choice(len(self._radius), self.spikes, replace=False)

    @cached_property
    def _lost(self) -> np.ndarray:
        """Bool `(n,)`: whole readouts near the centre of k-space, but not at it."""
        readout = self.shots[self.mask] * len(self.mask) + np.nonzero(self.mask)[0]
        near = np.unique(readout[(self._radius > 0) & (self._radius <= _CENTRE)])
        if self.lost_readouts > len(near):
            raise InputError(
                f"cannot lose {self.lost_readouts} readouts near the centre of k-space; "
                f"give at most {len(near)}"
            )
        return np.isin(readout, self._rng(4).choice(near, self.lost_readouts, replace=False))

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 4, *key])
