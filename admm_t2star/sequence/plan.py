"""A prescription worked out: its masks, their order and the timing."""

import math
from dataclasses import dataclass

import numpy as np

from admm_t2star.sequence.ordering import echo_trains
from admm_t2star.sequence.prescription import Prescription
from admm_t2star.sequence.timing import Timing, plan_timing

_BANDWIDTH_TOLERANCE = 0.1


@dataclass(frozen=True)
class Design:
    """A scan that can be played.

    Attributes:
        prescription: What was asked for.
        mask: Bool `(echo, line, partition)`, with the centre of k-space at N//2.
        order: `(TR, echo, 2)`: the line and the partition of each readout.
        timing: When the events of a TR happen.
    """

    prescription: Prescription
    mask: np.ndarray
    order: np.ndarray
    timing: Timing

    @classmethod
    def of(cls, prescription: Prescription) -> "Design":
        mask = prescription.masks()
        _, lines, partitions = 1 / prescription.field_of_view
        order = echo_trains(mask, (lines, partitions))
        return cls(prescription, mask, order, plan_timing(prescription, order))

    @property
    def repetition_time(self) -> float:
        """Seconds."""
        return self.timing.repetition_time

    @property
    def duration(self) -> float:
        """Seconds, with the noise scan and the dummy TRs."""
        return self.timing.duration(len(self.order))

    @property
    def full_duration(self) -> float:
        """The same for every line and partition."""
        return self.timing.duration(math.prod(self.prescription.plane))

    @property
    def warnings(self) -> list[str]:
        found, met = self.prescription.cautions(), self.timing.readout.bandwidth
        if abs(met / self.prescription.bandwidth - 1) > _BANDWIDTH_TOLERANCE:
            found.append(
                f"the receiver's raster makes the bandwidth {met:.0f} Hz per pixel, not "
                f"{self.prescription.bandwidth:g}; another --oversampling may come nearer"
            )
        return found
