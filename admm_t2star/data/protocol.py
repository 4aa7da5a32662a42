"""What a set of weights was tuned for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Ranges are widened by these factors before a scan counts as outside them.
_SLACK = {"sampling rate": 1.25, "number of echoes": 1.0, "number of coils": 1.0, "noise": 2.0}


@dataclass(frozen=True)
class Protocol:
    """One scan, or the spread of a training set.

    Attributes:
        ranges: Lowest and highest value by name: sampling rate, number of echoes, number of
            coils, and noise beside a tissue signal of 1.
        echo_times: Seconds; None if they varied.
        cartesian: None if the weights are meant for any trajectory.
    """

    ranges: dict[str, Sequence[float]]
    echo_times: Sequence[float] | None = None
    cartesian: bool | None = None

    @classmethod
    def of_scan(
        cls, echo_times: np.ndarray, rate: float, coils: int, noise: float, cartesian: bool
    ) -> "Protocol":
        values = zip(_SLACK, (rate, len(echo_times), coils, noise), strict=True)
        return cls({name: (x, x) for name, x in values}, echo_times.tolist(), cartesian)

    @classmethod
    def spanning(cls, protocols: Sequence["Protocol"]) -> "Protocol":
        first = protocols[0]
        ranges = {name: [x for p in protocols for x in p.ranges[name]] for name in first.ranges}
        return cls(
            {name: (min(values), max(values)) for name, values in ranges.items()},
            first.echo_times if all(first._same_times(p) for p in protocols) else None,
            first.cartesian if all(p.cartesian == first.cartesian for p in protocols) else None,
        )

    def differences(self, scan: "Protocol") -> list[str]:
        """How a scan lies outside this protocol, in words."""
        found = []
        for name, (low, high) in self.ranges.items():
            value = scan.ranges[name][0]
            if not low / _SLACK[name] <= value <= high * _SLACK[name]:
                tuned = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
                found.append(f"{name} {value:.3g}, tuned for {tuned}")
        if self.echo_times is not None and not self._same_times(scan):
            own, tuned = (
                ", ".join(f"{1e3 * t:.3g}" for t in p.echo_times or ()) for p in (scan, self)
            )
            found.append(f"echo times {own} ms, tuned for {tuned} ms")
        if self.cartesian not in (None, scan.cartesian):
            found.append("another kind of trajectory")
        return found

    def _same_times(self, other: "Protocol") -> bool:
        ours, theirs = self.echo_times or (), other.echo_times or ()
        return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=0.05)
