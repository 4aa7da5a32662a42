"""Trapezoids within a scanner's limits. Times are whole ticks, areas 1/m, amplitudes Hz/m."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

GAMMA = 42.576e6
# The file keeps six digits of an amplitude, which must not be rounded past a limit.
_HEADROOM = 0.9999


@dataclass(frozen=True)
class Lobe:
    """The timing of a trapezoid. Axes that share one keep their ratio, and so their joint limit."""

    ramp: int
    flat: int
    tick: float

    @property
    def ticks(self) -> int:
        return 2 * self.ramp + self.flat

    @property
    def width(self) -> float:
        """Area over amplitude, in seconds."""
        return (self.ramp + self.flat) * self.tick


class GradientLimits:
    """Finds lobes that stay within `max_gradient` mT/m and `max_slew` T/m/s; `tick` is seconds."""

    def __init__(self, max_gradient: float, max_slew: float, tick: float) -> None:
        self.tick = tick
        self.amplitude = _HEADROOM * GAMMA * 1e-3 * max_gradient
        self.slew = _HEADROOM * GAMMA * max_slew

    def ramp(self, amplitude: float) -> int:
        return math.ceil(amplitude / self.slew / self.tick)

    def shortest(self, area: float) -> int:
        """The fewest ticks in which a lobe of this area can be played."""
        enough = math.ceil(area / self.amplitude / self.tick) + 2 * self.ramp(self.amplitude)
        return bisect.bisect_left(
            range(enough), True, lo=2, key=lambda ticks: self._loads(area, ticks).min() <= 1
        )

    def gentlest(self, area: float, ticks: int) -> Lobe:
        """The lobe that stays furthest below the limits, in at most twice the shortest time."""
        ticks = min(ticks, 2 * self.shortest(area))
        ramp = int(self._loads(area, ticks).argmin()) + 1
        return Lobe(ramp, ticks - 2 * ramp, self.tick)

    def _loads(self, area: float, ticks: int) -> np.ndarray:
        """For ramps of 1, 2, ... ticks: the larger share used of the two limits."""
        ramps = self.tick * np.arange(1, ticks // 2 + 1)
        amplitudes = area / (self.tick * ticks - ramps)
        return np.maximum(amplitudes / self.amplitude, amplitudes / ramps / self.slew)
