"""Training's shortcuts in the gradient. They are off by default, and never change a result.

The phase of a voxel near zero turns at the least push. So the exact gradient has spikes, and can
be a thousand times the overall slope of the loss. The model marks the places where that arises,
and this file alone decides what happens there.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from admm_t2star.kernels.modes import recomputed
from admm_t2star.operators.elementwise import AIR_LEVEL, polar, scaled

is_exact = ContextVar("is_exact", default=True)


def side_input(values: Tensor) -> Tensor:
    """Marks values that only serve to estimate a phase, a brightness, a feature or a coil map."""
    return values if is_exact.get() else values.detach()


def phase_input(echoes: Tensor) -> Tensor:
    """Marks echoes whose own phase is carried on. The shortcut fades its gradient out in air."""
    if is_exact.get() or not echoes.requires_grad:
        return echoes
    magnitudes, phase = polar(echoes)
    phase.register_hook((magnitudes.detach() / AIR_LEVEL).clamp(max=1).mul)
    return scaled(phase, magnitudes)


@dataclass
class GradientOptions:
    """How an unrolled model is differentiated.

    Attributes:
        exact: False takes estimated phases, features and coil maps as constants. That gradient is
            quicker and much steadier, so training uses it.
        constant_stages: This many of the first stages run without a gradient, which saves time.
        checkpointing: Recompute each stage in the backward pass, which saves memory.
    """

    exact: bool = True
    constant_stages: int = 0
    checkpointing: bool = False

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Within this, `side_input` and `phase_input` follow these options."""
        token = is_exact.set(self.exact)
        try:
            yield
        finally:
            is_exact.reset(token)

    def run_stage(self, index: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)` as the stage of this index."""
        function = self.applied()(function)  # also when the backward pass recomputes it
        with torch.set_grad_enabled(torch.is_grad_enabled() and index >= self.constant_stages):
            return recomputed(function, *arguments) if self.checkpointing else function(*arguments)
