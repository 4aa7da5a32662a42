"""Running an iteration to a tolerance, and keeping its record."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from admm_t2star.solvers.problem import Problem

# Where an iteration is FISTA alone, it only sets how often the residuals are looked at.
FISTA_STEPS = 10


@dataclass(frozen=True)
class Stopping:
    """When exact mode ends.

    Attributes:
        tolerance: It has converged once every relative residual is below this.
        max_iterations: It gives up after this many.
        inner_iterations: FISTA steps on the echoes in one iteration; None leaves it to the method.
        observer: Called with the objective and the residuals after each iteration.
    """

    tolerance: float = 2e-4
    max_iterations: int = 200
    inner_iterations: int | None = None
    observer: Callable[[dict[str, float]], None] | None = field(default=None, compare=False)


class Misfit:
    """‖Y − AU‖² of echoes U, through AᴴA: a small difference of large sums, so those are double."""

    def __init__(self, problem: Problem, zero_filled: Tensor) -> None:
        self._encoding, self._zero_filled = problem.encoding, zero_filled
        self._energy = sum(_inner(echo, echo) for echo in problem.kspace.flatten(0, 2))

    def __call__(self, echoes: Tensor) -> float:
        return self._energy + _inner(echoes, self._encoding.normal(echoes) - 2 * self._zero_filled)


def _inner(first: Tensor, second: Tensor) -> float:
    return float((torch.view_as_real(first) * torch.view_as_real(second)).sum(dtype=torch.float64))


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
