"""What one training step works on. `collate` joins examples along their batch axis."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from admm_t2star.operators.encoding import converted
from admm_t2star.solvers.batches import MixedBatch
from admm_t2star.solvers.problem import Problem, Solution


class _Movable:
    def to(self, device: Any = None, dtype: Any = None, non_blocking: bool = False) -> Self:
        """A copy on another device, or in the precision of a real dtype such as `torch.float64`."""
        device, dtype = (None, device) if isinstance(device, torch.dtype) else (device, dtype)

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor):
                return converted(value, device, dtype)
            if isinstance(value, Problem | MixedBatch | Solution):
                return value.to(device, dtype)
            return value.to(device) if hasattr(value, "to") else value

        return type(self)(**{name: moved(value) for name, value in vars(self).items()})


@dataclass(frozen=True)
class Example(_Movable):
    """Undersampled slices, with the maps that they should give.

    Attributes:
        problem: What the model is given.
        reference: The maps of the fully sampled scan, or the simulator's truth.
        tissue: Bool `(batch, y, z)`, where the model's maps are compared with the reference.
        microbleeds: `(batch, y, z)`, which labels each with 1, 2, ... Only the simulator has them.
    """

    problem: Problem
    reference: Solution
    tissue: Tensor
    microbleeds: Tensor | None = None

    @property
    def r2star(self) -> Tensor:
        """The reference's R2*, `(batch, y, z)` in 1/s."""
        return self.reference.r2star


@dataclass(frozen=True)
class HeldOutExample(_Movable):
    """For self-supervised training: undersampled slices, split into two sets of samples.

    Attributes:
        problem: The samples that the model is given.
        held_out: The samples that the model's echoes should predict.
        centre: Those of the given samples that are never held out, which the echoes should keep.
    """

    problem: Problem
    held_out: Problem
    centre: Problem | None = None


AnyExample = Example | HeldOutExample
