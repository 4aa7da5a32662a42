"""Learned values that differ from stage to stage, and follow the features of the scan."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from admm_t2star.errors import InputError
from admm_t2star.solvers.control.features import COLUMN
from admm_t2star.solvers.weights import OFF

# The features move together, so each gets a smaller share of an optimiser's step.
_FEATURE_GAIN = 0.3
# How much a stage's own response counts beside the one that all stages have in common.
OWN_SHARE = 0.3


class Schedule(nn.Module):
    """Values for each stage, with a learned linear response to the features.

    Args:
        initial: `(stage, ...)`. Later stages reuse the last row.
        features: How many of the features the values follow, from the first on.
        common: Whether part of the response is common to the stages, which so learn it together.
    """

    def __init__(self, initial: Tensor, features: int = 0, common: bool = False) -> None:
        super().__init__()
        self.value, shape = nn.Parameter(initial.clone()), (*initial.shape, features)
        self.response = nn.Parameter(torch.zeros(shape)) if features else None
        self.common_response = nn.Parameter(torch.zeros(shape[1:])) if features and common else None

    def forward(self, stage: int, features: Tensor) -> Tensor:
        """`(batch, ...)`, for a stage's index and its `(batch, feature)` features."""
        row = min(stage, len(self.value) - 1)
        value = self.value[row].expand(len(features), *self.value.shape[1:])
        if self.response is None:
            return value
        response = self.response[row]
        if self.common_response is not None:
            response = torch.add(self.common_response, response, alpha=OWN_SHARE)
        count = response.shape[-1]
        change = features[:, :count] @ response.reshape(-1, count).T
        return value.add(change.view(value.shape), alpha=_FEATURE_GAIN)


class WeightSchedules(nn.ModuleDict):
    """The weights of an unrolled model by name, each a `Schedule` of its logarithm.

    Args:
        initial: For each name, the value to start from, or those of the first and the last stage.
        stages: How many stages have values of their own; 1 shares them among all.
        features: How many of the scan's features the weights follow.
        powers: For each name, the power of each feature that it starts out in proportion to. If
            given, part of the response is common to the stages.
    """

    def __init__(
        self,
        initial: Mapping[str, float | Sequence[float]],
        stages: int = 1,
        features: int = 0,
        powers: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        super().__init__()
        self.initial, self.stages, self.features, self.powers = initial, stages, features, powers
        for name, value in initial.items():
            first, last = value if isinstance(value, Sequence) else (value, value)
            logarithms = torch.linspace(math.log(first or OFF), math.log(last or OFF), stages)
            self[name] = schedule = Schedule(logarithms, features, powers is not None)
            if powers and schedule.common_response is not None:
                for feature, power in powers.get(name, {}).items():
                    schedule.common_response.data[COLUMN[feature]] = power / _FEATURE_GAIN

    def forward(self, stage: int, features: Tensor) -> dict[str, Tensor]:
        """Each weight as `(batch, 1, 1, 1)`."""
        return {name: each(stage, features).exp().view(-1, 1, 1, 1) for name, each in self.items()}

    def typical(self, name: str) -> float:
        """A weight for a typical scan; its geometric mean where stages differ."""
        # The bound keeps the weights of a diverged training step from rounding to 0 or infinity.
        return self.get_parameter(f"{name}.value").detach().mean().clamp(-80, 80).exp().item()

    def set_typical(self, name: str, value: float) -> None:
        """Scales a weight in all stages to this geometric mean."""
        if name not in self:
            raise InputError(f"there is no weight {name}; use {', '.join(self)}")
        if not 0 <= value < math.inf:
            raise InputError(f"the weight {name} is {value}; give a positive number, or 0 for off")
        logarithms = self.get_parameter(f"{name}.value").detach()
        logarithms += logarithms.new_tensor(value or OFF).log() - logarithms.mean()
