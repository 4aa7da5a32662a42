"""The input and the output of an echo prior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from admm_t2star.solvers.gradients import is_exact
from admm_t2star.solvers.priors.released import with_released_names


@with_released_names
@dataclass(frozen=True, kw_only=True)
class PriorContext:
    """What a prior may know beside the echoes.

    Attributes:
        stage: The index of the stage that calls it.
        threshold: λ1 times the length of the step, `(batch, 1, 1, 1)`.
        echo_times: `(echo,)` seconds.
        features: `(batch, 10)`, as `ScanFeatures` gives them: near zero for a typical scan.
        correction: What the data last added to the prior's estimate, shaped like the echoes.
        memory: Whatever the prior returned as its memory last time; None at first.
        iteration: How many stages ran before. A model may skip or repeat some.
        phase_gradient: False in training, which takes an estimated phase as a constant.
    """

    stage: int
    threshold: Tensor
    echo_times: Tensor
    features: Tensor
    correction: Tensor
    memory: Any = None
    iteration: int | None = None
    phase_gradient: bool = field(default_factory=is_exact.get)


@dataclass(frozen=True)
class PriorEstimate:
    """A prior's output. A prior with no memory and no covariance may return just the echoes.

    Attributes:
        echoes: `(batch, echo, y, z)` complex.
        memory: Handed back at the next call.
        covariance: A positive definite map of echo images that says where and in which
            directions the estimate is unsure, and so how freely the data may move it.
    """

    echoes: Tensor
    memory: Any = None
    covariance: Callable[[Tensor], Tensor] = lambda images: images
