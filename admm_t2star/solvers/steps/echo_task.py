"""What a stage asks of its echo solver, and what it gets back."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from admm_t2star.operators.encoding import Encoding
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.steps.echo import Coupling


class BoundPrior:
    """The prior as one stage sees it: `prior(echoes, step)`, with its memory kept between calls."""

    def __init__(self, prior: nn.Module, context: PriorContext) -> None:
        self._prior, self._context = prior, context
        self.memory: Any = context.memory

    def __call__(self, echoes: Tensor, step: Tensor) -> PriorEstimate:
        threshold = self._context.threshold * step
        answer = self._prior(
            echoes, replace(self._context, threshold=threshold, memory=self.memory)
        )
        answer = answer if isinstance(answer, PriorEstimate) else PriorEstimate(answer)
        self.memory = answer.memory
        return answer


@dataclass(frozen=True, kw_only=True)
class EchoTask:
    """ADMM update 1.

    Attributes:
        start: `(batch, echo, y, z)`, the echoes of the stage before.
        encoding: A.
        zero_filled: AᴴY.
        coupling: `rho`, and the `anchor` towards which it draws the magnitudes.
        prior: Takes echoes and the length of the step, by which it multiplies λ1.
        weights: This stage's, each `(batch, 1, 1, 1)`: the paper's five, and `penalty`.
        phase_gradient: False asks that an estimate of the phase count as a constant.
    """

    start: Tensor
    encoding: Encoding
    zero_filled: Tensor
    coupling: Coupling
    prior: BoundPrior
    weights: dict[str, Tensor]
    phase_gradient: bool


@dataclass(frozen=True)
class EchoUpdate:
    """An echo solver's answer. One that has only echoes to give may return the bare tensor.

    Attributes:
        echoes: `(batch, echo, y, z)` complex.
        correction: What the data added to the prior's estimate.
        residual: Aᴴ(Y − A·estimate), by which a steered model measures the misfit.
    """

    echoes: Tensor
    correction: Tensor | None = None
    residual: Tensor | None = None
