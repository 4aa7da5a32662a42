"""What an echo prior is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class PriorContext:
    """What a prior may know beside the echoes.

    Attributes:
        stage: Index of the stage that calls it.
        turn: How many stages ran before; a steered model may skip or repeat some.
        threshold: λ1 times the length of the step; broadcasts against the echoes.
        echo_times: `(echo,)` seconds.
        conditions: `(batch, feature)`: noise, sampling and so on, near zero for a typical scan.
        correction: What the data last added to the prior's estimate, shaped like the echoes.
        memory: Whatever the prior returned as its memory last time; None at first.
        phase_gradient: False asks that an estimate of the phase count as a constant.
    """

    stage: int
    threshold: Tensor
    echo_times: Tensor
    conditions: Tensor
    correction: Tensor
    memory: Any = None
    phase_gradient: bool = True
    turn: int | None = None


@dataclass(frozen=True)
class PriorEstimate:
    """A prior's answer. One that has only echoes to give may return the bare tensor.

    Attributes:
        echoes: `(batch, echo, y, z)` complex.
        memory: Handed back at the next call.
        covariance: A positive definite map of echo images that says where and in which
            directions the estimate is unsure, and so how freely the data may move it.
    """

    echoes: Tensor
    memory: Any = None
    covariance: Callable[[Tensor], Tensor] = lambda images: images
