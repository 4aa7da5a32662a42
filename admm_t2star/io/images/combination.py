"""One image for each echo, from those of several coils or time points."""

import numpy as np

# Volumes are alike if their squared mean is this share of their mean square. Coils stay below it.
_ALIKE = 0.97


class Combination:
    """Adds up echo trains `(echo, x, y, z)` one at a time, so that only one is in memory.

    Magnitudes add as squares, because noise then adds a known floor to the decay. Each train's
    phase is taken relative to its first echo, which removes the offset of a coil.

    Attributes:
        count: How many trains were added.
    """

    def __init__(self) -> None:
        self.count = 0
        self._first: tuple[np.ndarray, np.ndarray | None] | None = None
        self._products: np.ndarray | None = None

    def add(self, magnitude: np.ndarray, phase: np.ndarray | None) -> None:
        """Adds one train, with `phase` in radians. If any train lacks it, so does the result."""
        self.count += 1
        if self.count == 1:  # a single train is passed on as it is
            self._first = magnitude, phase
            return
        if self._first is not None:
            first, self._first = self._first, None
            # The squares of a scanner's arbitrary units could leave the range of float32.
            self._unit = float(first[0].max(initial=0, where=np.isfinite(first[0]))) or 1.0
            self._power, self._sum = np.zeros_like(magnitude), np.zeros_like(magnitude[0])
            self._products = None if first[1] is None else np.zeros_like(magnitude, np.complex64)
            self._accumulate(*first)
        self._accumulate(magnitude, phase)

    def are_alike(self) -> bool:
        """Whether the trains show the same image, as those of a time series do."""
        power = np.nan_to_num(self._power[0], posinf=0)
        bright = power > power.mean()
        squared_sum = np.square(self._sum[bright], dtype=float).sum()
        return bool(squared_sum >= _ALIKE * self.count * power[bright].sum(dtype=float))

    def result(self, time_points: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Magnitude and phase: the root of the sum over coils and of the mean over time points."""
        if self._first is not None:
            return self._first
        magnitude = np.sqrt(self._power / np.float32(time_points)) * np.float32(self._unit)
        return magnitude, None if self._products is None else np.angle(self._products)

    def _accumulate(self, magnitude: np.ndarray, phase: np.ndarray | None) -> None:
        if phase is None:
            self._products = None
        with np.errstate(over="ignore", invalid="ignore"):
            first = np.maximum(magnitude[0], 0) / self._unit
            self._sum += first
            for echo in range(len(magnitude)):
                size = np.maximum(magnitude[echo], 0) / self._unit
                self._power[echo] += size**2
                if self._products is not None and phase is not None:
                    self._products[echo] += size * first * np.exp(1j * (phase[echo] - phase[0]))
