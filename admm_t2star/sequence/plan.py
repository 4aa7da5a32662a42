"""A prescription worked out: its masks, which sample each echo takes in each TR, and the timing."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from admm_t2star.data.findings import Finding, Findings, messages
from admm_t2star.sequence.prescription import Prescription
from admm_t2star.sequence.timing import Timing, plan_timing

_BANDWIDTH_TOLERANCE = 0.1
# The side of a fully sampled centre that gives good coil sensitivities.
_FAIR_CENTRE = 16
# The most points that are matched in one exact assignment, whose cost is cubic.
_GROUP = 600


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
        """Seconds that the scan would take with every line and partition sampled."""
        return self.timing.duration(math.prod(self.prescription.plane))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What to look at before scanning, each with a code that a script can rely on."""
        scan, findings = self.prescription, Findings()
        if scan.centre < min(_FAIR_CENTRE, max(scan.plane) // 2):
            findings.warn(
                "design-small-centre",
                f"a full centre of {scan.centre} x {scan.centre} may give poor coil sensitivities",
                f"raise --rate, or give --calibration {_FAIR_CENTRE}",
            )
        if (points := self.timing.readout.points) % 4:
            findings.warn(
                "design-readout-length",
                f"some scanners refuse a readout of {points} points, which is no multiple of 4",
                "change the first number of --size",
            )
        if scan.scanner.has_segments:
            findings.warn(
                "design-longer-tr",
                "GE's interpreter adds a gap of about 0.117 ms after each TR, so the TR on the "
                "scanner is that much longer",
                "the echo times stay",
            )
        if abs((met := self.timing.readout.bandwidth) / scan.bandwidth - 1) > _BANDWIDTH_TOLERANCE:
            findings.warn(
                "design-bandwidth-changed",
                f"the receiver's raster makes the bandwidth {met:.0f} Hz per pixel, not "
                f"{scan.bandwidth:g}",
                "another --oversampling may come nearer",
            )
        return tuple(findings)

    @property
    def warnings(self) -> list[str]:
        """The `findings`, each as a line of text."""
        return list(messages(self.findings))


def echo_trains(masks: np.ndarray, steps: tuple[float, float]) -> np.ndarray:
    """`(TR, echo, 2)`: lines and partitions that take each sample once, in short jumps.

    Args:
        masks: Bool `(echo, ky, kz)`, with equally many samples in every echo.
        steps: The distance between lines and between partitions, in any one unit.
    """
    first = np.argwhere(masks[0])
    # To and fro along the lines, so that eddy currents change little from one TR to the next.
    trains = [first[np.lexsort((np.where(first[:, 0] % 2, -1, 1) * first[:, 1], first[:, 0]))]]
    for mask in masks[1:]:
        points = np.argwhere(mask)
        trains.append(points[_partners(trains[-1] * steps, points * steps)])
    return np.stack(trains, 1)


def _partners(origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each origin the index of a target of its own, with small squared distances."""
    if len(origins) <= _GROUP:
        return linear_sum_assignment(cdist(origins, targets, "sqeuclidean"))[1]
    axis = np.ptp(origins, axis=0).argmax()
    halves = (
        np.array_split(np.lexsort((points[:, 1 - axis], points[:, axis])), 2)
        for points in (origins, targets)
    )
    partners = np.empty(len(origins), int)
    for own, other in zip(*halves, strict=True):
        partners[own] = other[_partners(origins[own], targets[other])]
    return partners
