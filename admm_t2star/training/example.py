"""What one training step works on. `collate` joins examples along their batch axis."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from admm_t2star.solvers.problem import Problem, Solution


class _Movable:
    def to(self, device: Any, non_blocking: bool = False) -> Self:
        """A copy on another device."""

        def moved(value: Any) -> Any:
            if isinstance(value, Solution):
                return replace(value, **{name: moved(x) for name, x in vars(value).items()})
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
    """

    problem: Problem
    held_out: Problem


AnyExample = Example | HeldOutExample
