"""Running an iteration to a tolerance, and keeping its record."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Stopping:
    """When exact mode ends.

    Attributes:
        tolerance: It has converged once every relative residual is below this.
        max_iterations: It gives up after this many.
        inner_iterations: FISTA steps on the echoes in one iteration.
        observer: Called with the objective and the residuals after each iteration.
    """

    tolerance: float = 2e-4
    max_iterations: int = 200
    inner_iterations: int = 10
    observer: Callable[[dict[str, float]], None] | None = field(default=None, compare=False)


class Record:
    """The objective and the residuals of each iteration."""

    def __init__(self, stopping: Stopping) -> None:
        self._stopping = stopping
        self.history: dict[str, list[float]] = {}
        self.converged = False

    def finished_after(self, objective: float, **residuals: float) -> bool:
        """Note one iteration, and say whether it was the last."""
        row = {"objective": objective, **residuals}
        for name, value in row.items():
            self.history.setdefault(name, []).append(value)
        if self._stopping.observer is not None:
            self._stopping.observer(row)
        self.converged = all(value < self._stopping.tolerance for value in residuals.values())
        return self.converged or len(self.history["objective"]) >= self._stopping.max_iterations
