"""Learned values that differ by stage and follow the noise, the sampling and the misfit."""

import torch
from torch import Tensor, nn

from admm_t2star.operators.fourier import resize_centred
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, power
from admm_t2star.solvers.problem import Problem

# Conditions of any model, and with those that only a steered one has.
FEATURES, STEERED_FEATURES = 5, 10
# Positions among them.
MISSING, CENTRE, DECAY, MISFIT = 5, 7, 8, 9
TYPICAL_MISFIT = 0.05
# How much a stage's own response counts beside the one that all stages have in common.
OWN_SHARE = 0.3


def describe(problem: Problem, steered: bool = False) -> Tensor:
    """`(batch, feature)` logarithms, near zero for a typical scan.

    They measure the noise, the sampling rate, the number of echoes, the number of coils, and how
    much more of k-space all echoes cover than one does. A steered model is also told how much of
    k-space is missing, how regular the mask is, and how full its centre. Each is held to the
    range that the shipped weights were trained on, so that none is extrapolated.
    """
    encoding = problem.encoding
    ones = torch.ones_like(problem.noise)
    measures = [  # value, lowest, typical, highest
        (problem.noise.detach(), 0.002 if steered else 0.003, 0.02, 0.1),
        (encoding.sampling_rate, 0.07, 0.18, 0.9),
        (ones * len(problem.echo_times), 2, 6, 15),
        (ones * encoding.maps.shape[1], 1, 7, 16),
        (encoding.diversity, 1, 2.5, 8),
    ]
    if steered:
        ghost, centre = _mask_shape(encoding.mask) if encoding.mask.ndim == 4 else (0 * ones, ones)
        measures += [
            (1 - encoding.sampling_rate, 0.03, 0.82, 1),
            (ghost, 0.35, 0.35, 1),
            (centre, 0.25, 1, 1),
        ]
    return _logarithms(measures).to(problem.noise.dtype)


def measured(echoes: Tensor, misfit: Tensor) -> Tensor:
    """The last two conditions of a steered model: how far the echoes decay, and the misfit."""
    first, last = (power(echoes[:, index]).mean((1, 2)) + SIGNAL_FLOOR for index in (0, -1))
    return _logarithms(
        [((last / first).sqrt(), 0.03, 0.4, 1), (misfit, 0.005, TYPICAL_MISFIT, 0.4)]
    )


def _logarithms(measures: list[tuple[Tensor, float, float, float]]) -> Tensor:
    logs = [(value.clamp(low, high) / typical).log() for value, low, typical, high in measures]
    return torch.stack(logs, 1)


def _mask_shape(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The strongest ghost of a point beside the point, and the sampled share of the centre."""
    rows, columns = mask.shape[-2:]
    response = torch.fft.fft2(mask[:, 0].float()).abs()
    y, z = (torch.fft.fftfreq(size, device=mask.device).abs() for size in (rows, columns))
    far = torch.maximum(y[:, None], z) > 0.11
    centre = resize_centred(mask, (max(rows // 20, 3), max(columns // 20, 3)))
    return (response * far).amax((1, 2)) / response[:, 0, 0], centre.float().mean((1, 2, 3))


class Schedule(nn.Module):
    """Values per stage, each with a learned linear response to the conditions.

    Args:
        initial: `(stage, ...)`; a single row is shared by all stages.
        adaptive: Whether the values follow the conditions.
        steered: Whether they follow those of a steered model too. Part of the response is then
            common to the stages, which so learn it together.
    """

    def __init__(self, initial: Tensor, adaptive: bool = True, steered: bool = False) -> None:
        super().__init__()
        self.value = nn.Parameter(initial.clone())
        shape = (*initial.shape, STEERED_FEATURES if steered else FEATURES)
        self.response = nn.Parameter(torch.zeros(shape)) if adaptive else None
        self.common_response = (
            nn.Parameter(torch.zeros(shape[1:])) if adaptive and steered else None
        )

    def follow(self, feature: int, exponent: float) -> "Schedule":
        """Start out proportional to a power of one condition, if this is a steered logarithm."""
        if self.common_response is not None:
            self.common_response.data[..., feature] = exponent / 0.3
        return self

    def forward(self, stage: int, conditions: Tensor) -> Tensor:
        """`(batch, ...)`."""
        row = min(stage, len(self.value) - 1)
        value = self.value[row].expand(len(conditions), *self.value.shape[1:])
        if self.response is None:
            return value
        response = self.response[row]
        if self.common_response is not None:
            response = torch.add(self.common_response, response, alpha=OWN_SHARE)
        features = response.shape[-1]
        # The features move together, so each gets a smaller share of an optimiser's step.
        flat = torch.addmm(
            value.reshape(len(value), -1),
            conditions[:, :features],
            response.reshape(-1, features).T,
            alpha=0.3,
        )
        return flat.view(value.shape)
