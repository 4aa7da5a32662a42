"""The paper's four updates, shared by the exact and the unrolled driver.

| Paper   | Here         |                                              |
|---------|--------------|----------------------------------------------|
| Z·X     | `echoes`     | complex images, one per echo                 |
| X       | `magnitudes` |                                              |
| H0, R2* | `fit`        | the decay maps                               |
| E       | `split`      | the copy of X that the decay model acts on   |
| B       | `dual`       |                                              |
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from numbers import Real

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.solvers.elementwise import magnitude
from admm_t2star.solvers.steps.decay import DecayFit, log_signal
from admm_t2star.solvers.steps.echo import Coupling
from admm_t2star.solvers.steps.split import split_step


@dataclass(frozen=True)
class Weights:
    """The five weights of the paper, for data scaled to about 1 in the first echo.

    Attributes:
        lambda1: Sparsity of the echo images.
        lambda2: Sparsity of H0 = log S0.
        lambda3: Sparsity of R2*.
        lam: λ, the weight of the decay model beside the data.
        rho: The ADMM penalty; keep it far below 2, and at 2.5 λ or more to converge quickly.
    """

    lambda1: float = 1e-3
    lambda2: float = 2e-3
    lambda3: float = 2e-3
    lam: float = 0.02
    rho: float = 0.1

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"the weight {name} is {value}; give a positive number")


@dataclass(frozen=True)
class State:
    """The ADMM variables. Before the first iteration there are only the echoes."""

    echoes: Tensor
    fit: DecayFit | None = None
    split: Tensor | None = None
    dual: Tensor | None = None

    def coupling(self, rho: Tensor) -> Coupling:
        if self.split is None or self.dual is None:
            return Coupling.none(self.echoes)
        return Coupling(rho, self.split - self.dual / rho)


def admm_iteration(
    state: State,
    solve_echoes: Callable[[Tensor, Coupling], Tensor],
    solve_decay: Callable[[Tensor, DecayFit | None], DecayFit],
    echo_times: Tensor,
    lam: Tensor,
    rho: Tensor,
) -> State:
    """One iteration. The first has B = 0, ρ = 0 and E = X, so it is the decoupled recovery."""
    echoes = solve_echoes(state.echoes, state.coupling(rho))
    magnitudes = magnitude(echoes)
    fit = solve_decay(magnitudes if state.split is None else state.split, state.fit)
    return State(echoes, fit, *split_and_dual(magnitudes, state.dual, fit, echo_times, lam, rho))


def split_and_dual(
    magnitudes: Tensor,
    dual: Tensor | None,
    fit: DecayFit,
    echo_times: Tensor,
    lam: Tensor,
    rho: Tensor,
) -> tuple[Tensor, Tensor]:
    """Updates 3 and 4: E, then B."""
    dual = torch.zeros_like(magnitudes) if dual is None else dual
    split = split_step(magnitudes, dual, log_signal(fit.maps, echo_times), lam, rho)
    return split, dual + rho * (magnitudes - split)
