"""Learned values that differ by stage and follow the noise and the sampling of the scan."""

import torch
from torch import Tensor, nn

from admm_t2star.solvers.problem import Problem

FEATURES = 5


def describe(problem: Problem) -> Tensor:
    """`(batch, FEATURES)` logarithms, near zero for a typical scan.

    They measure the noise, the sampling rate, the number of echoes, the number of coils, and how
    much more of k-space all echoes cover than one does. Each is held to the range that the
    shipped weights were trained on, so that an unusual scan gets no extrapolated weights.
    """
    encoding = problem.encoding
    ones = torch.ones_like(problem.noise)
    measures = [  # value, lowest, typical, highest
        (problem.noise.detach(), 0.003, 0.02, 0.1),
        (encoding.sampling_rate, 0.07, 0.18, 0.9),
        (ones * len(problem.echo_times), 2, 6, 15),
        (ones * encoding.maps.shape[1], 1, 7, 16),
        (encoding.diversity, 1, 2.5, 8),
    ]
    logs = [(value.clamp(low, high) / typical).log() for value, low, typical, high in measures]
    return torch.stack(logs, 1).to(problem.noise.dtype)


class Schedule(nn.Module):
    """Values per stage, each with a learned linear response to the conditions.

    Args:
        initial: `(stage, ...)`; a single row is shared by all stages.
        adaptive: Whether the values follow the conditions.
    """

    def __init__(self, initial: Tensor, adaptive: bool = True) -> None:
        super().__init__()
        self.value = nn.Parameter(initial.clone())
        self.response = nn.Parameter(torch.zeros(*initial.shape, FEATURES)) if adaptive else None

    def forward(self, stage: int, conditions: Tensor) -> Tensor:
        """`(batch, ...)`."""
        row = min(stage, len(self.value) - 1)
        value = self.value[row].expand(len(conditions), *self.value.shape[1:])
        if self.response is None:
            return value
        # Five features move together, so each gets a smaller share of an optimiser's step.
        return value + 0.3 * torch.einsum("...f,bf->b...", self.response[row], conditions)
