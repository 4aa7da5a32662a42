"""One iteration of the paper's ADMM, which the exact and the unrolled driver both repeat.

Equation numbers are those of Huang, Lah, Allen and Qiu, *Fast Nonconvex T2* Mapping Using ADMM*.

| Paper   | Here       |                                                            |
|---------|------------|------------------------------------------------------------|
| Z·X     | `echoes`   | The complex image of each echo                             |
| X       | `observed` | What the signal model describes: usually their magnitudes  |
| H0, R2* | `maps`     | The parameters of the signal model                         |
| E       | `split`    | The copy of X on which the signal model acts               |
| B       | `dual`     | The dual variable of the constraint X = E                  |
"""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn

from admm_t2star.errors import InputError
from admm_t2star.solvers.coupling import Coupling, coupling_to
from admm_t2star.solvers.data_term import DataTerm
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.signals.model import SignalModel


@dataclass(frozen=True)
class State:
    """The ADMM variables, in the problem's scale. Before the first iteration there are only echoes.

    Attributes:
        echoes: Z·X, complex `(batch, echo, y, z)`.
        maps: `(batch, parameter, y, z)`, as `SignalModel` describes them.
        split: E, `(batch, echo, y, z)`.
        dual: B, of the same shape.
        memory: What the updates leave for later iterations by name, such as their warm starts.
        prior_error: `(batch,)`: how far the prior's estimate is from the acquired samples. An echo
            update gives it by calling `Stage.measure_prior_error`; until then it is None. The
            default model's weights, number of stages, final fit and uncertainty follow it.
        estimate: The prior's estimate of the echoes, whose error that is.
    """

    echoes: Tensor
    maps: Tensor | None = None
    split: Tensor | None = None
    dual: Tensor | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    # These two live in `memory`, where updates written for earlier releases read and write them.
    @property
    def prior_error(self) -> Tensor | None:
        return self.memory.get("prior_error")

    @property
    def estimate(self) -> Tensor:
        return self.memory.get("estimate", self.echoes)

    def coupling(self, rho: Tensor) -> Coupling:
        """The terms of Eq. 16 that tie X to E. The first iteration has none, and so is Eq. 8."""
        return coupling_to(self.split, self.dual, rho)


@dataclass(frozen=True)
class Stage:
    """The read-only inputs of one iteration.

    Attributes:
        problem: The scan, with its `echo_times` and `noise`.
        data: The term ‖Y − AU‖²: its `encoding` A and `zero_filled` AᴴY.
        prior: The echo prior, which `denoise` calls.
        signal: The signal model.
        weights: By name, each `(batch, 1, 1, 1)`: the paper's five, and any other that is learned.
        features: `(batch, feature)`, as `ScanFeatures` gives them.
        index: Which of an unrolled model's stages this is.
        iteration: How many iterations came before. A model may skip or repeat stages.
    """

    problem: Problem
    data: DataTerm
    prior: nn.Module
    signal: SignalModel
    weights: dict[str, Tensor]
    features: Tensor
    index: int = 0
    iteration: int = 0

    def denoise(self, echoes: Tensor, step: Tensor | float, state: State) -> PriorEstimate:
        """Applies the prior as the prox of λ1·`step`·‖ΦX‖₁, and keeps its memory in `state`."""
        correction = state.memory.get("correction")
        context = PriorContext(
            stage=self.index,
            iteration=self.iteration,
            threshold=self.weights["lambda1"] * step,
            echo_times=self.problem.echo_times,
            features=self.features,
            correction=echoes.new_zeros(()).expand_as(echoes) if correction is None else correction,
            memory=state.memory.get("prior"),
        )
        estimate = self.prior(echoes, context)
        estimate = estimate if isinstance(estimate, PriorEstimate) else PriorEstimate(estimate)
        state.memory["prior"] = estimate.memory
        return estimate

    def measure_prior_error(self, estimate: Tensor, state: State) -> Tensor:
        """Sets the `estimate` and the `prior_error` of `state`, and returns Aᴴ(Y − A·estimate)."""
        descent = self.data.zero_filled - self.data.encoding.normal(estimate)
        state.memory.update(estimate=estimate, prior_error=self.data.error_size(descent))
        return descent


class ADMM(nn.Module):
    """The parts of the joint ADMM, and its iteration. Subclasses decide how often it runs."""

    prior: nn.Module
    signal: SignalModel
    echo_update: nn.Module
    parameter_update: nn.Module
    split_update: nn.Module
    dual_update: nn.Module
    final_fit: nn.Module

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, type):
            raise InputError(f"{name} is a class; give an instance, as in {value.__name__}()")
        super().__setattr__(name, value)

    def iterate(self, state: State, stage: Stage) -> State:
        """The paper's four updates."""
        state = replace(state, memory=dict(state.memory))  # the caller's state stays as it is

        echoes = self.echo_update(state, stage)  # Eq. 16
        observed = self.signal.observed(echoes)
        maps = self.parameter_update(observed, state, stage)  # Eq. 17
        predicted = self.signal(maps, stage.problem.echo_times)
        split = self.split_update(observed, predicted, state.dual, stage)  # Eq. 18
        dual = self.dual_update(observed, split, state.dual, stage)  # Eq. 19
        return State(echoes, maps, split, dual, state.memory)
