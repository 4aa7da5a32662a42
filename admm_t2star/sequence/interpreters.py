"""What the Pulseq interpreters of the vendors ask of a sequence."""

import math
from dataclasses import dataclass

_NANOSECOND, _MICROSECOND = 1e-9, 1e-6


@dataclass(frozen=True)
class Interpreter:
    """The program on a scanner that plays a Pulseq file.

    Attributes:
        name: As it is shown to the user.
        gradient_raster: The time step of the gradients and of the blocks' durations, in seconds.
        rf_raster: The time step of the RF pulse and of the receiver's delay, in seconds.
        adc_raster: The step of the dwell time, in seconds.
        has_segments: Whether each TR starts with a TRID label, and has the same events as every
            other TR of that label.
    """

    name: str
    gradient_raster: float
    rf_raster: float
    adc_raster: float
    has_segments: bool

    @property
    def fine_tick(self) -> float:
        """The step of the receiver's delay. A Pulseq file holds delays in whole microseconds."""
        return _common_multiple(self.rf_raster, _MICROSECOND)

    @property
    def tick(self) -> float:
        """The step of all gradients and blocks, which lies on both their raster and the RF's."""
        return _common_multiple(self.gradient_raster, self.fine_tick)

    def ticks(self, seconds: float) -> int:
        """The fewest ticks that last at least `seconds`."""
        return math.ceil(round(seconds / self.tick, 6))


INTERPRETERS = {
    "siemens": Interpreter("Siemens", 10e-6, 1e-6, 1e-7, has_segments=False),
    "ge": Interpreter("GE (pge2)", 4e-6, 2e-6, 2e-6, has_segments=True),
}


def _common_multiple(*seconds: float) -> float:
    return math.lcm(*(round(value / _NANOSECOND) for value in seconds)) / 1e9
