"""One stage of the unrolled ADMM: the paper's four updates, each with a fixed amount of work."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from admm_t2star.operators.wavelets import ORDERS
from admm_t2star.solvers.admm import State, split_and_dual
from admm_t2star.solvers.conditions import FEATURES, MISSING
from admm_t2star.solvers.elementwise import AIR_LEVEL, magnitude
from admm_t2star.solvers.priors.interface import PriorContext
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.steps.decay import (
    DecayFit,
    above_noise_floor,
    decay_step,
    less_floor,
    with_contrast_restored,
)
from admm_t2star.solvers.steps.echo_fista import FistaEchoes
from admm_t2star.solvers.steps.echo_task import BoundPrior, EchoTask, EchoUpdate
from admm_t2star.solvers.steps.equalise import DataTerm
from admm_t2star.solvers.steps.prox import Budget

# The prior moves on along what the data last added. Unbounded, a bright voxel can swing ever wider.
_LARGEST_CORRECTION = 0.3


@dataclass(frozen=True)
class StageInputs:
    """What a stage reads and does not change.

    Attributes:
        turn: How many stages have run; the stage's own index, unless some were skipped or repeated.
    """

    problem: Problem
    data: DataTerm
    conditions: Tensor
    weights: dict[str, Tensor]
    turn: int
    phase_gradient: bool


@dataclass(frozen=True)
class StageOutput:
    """The ADMM variables after a stage, and what it hands to the next.

    Attributes:
        misfit: `(batch,)`, the error of the prior's estimate as the samples measure it.
    """

    state: State
    correction: Tensor
    memory: Any = None
    misfit: Tensor | None = None


class Stage(nn.Module):
    """One ADMM iteration.

    Args:
        index: Its place in the model.
        solver: The echo solver, from an `EchoTask` to an `EchoUpdate`.
        last: Nothing reads E or B after the last stage, so it fits the maps to X itself.
        steered: Fit the decay to the new echoes. The paper fits it to the last E, which lags a
            stage behind: harmless near convergence, but not in ten stages. Also take the noise
            floor out of the echoes instead of ending them at a faint one, which fat may have
            cancelled for a moment.
    """

    def __init__(self, index: int, solver: nn.Module, last: bool, steered: bool) -> None:
        super().__init__()
        self.index, self.solver, self.last, self.steered = index, solver, last, steered

    def forward(self, before: StageOutput, inputs: StageInputs, prior: nn.Module) -> StageOutput:
        state, weights, problem = before.state, inputs.weights, inputs.problem
        task = self._echo_task(before, inputs, prior)
        update = self.solver(task)
        update = update if isinstance(update, EchoUpdate) else EchoUpdate(update)
        sizes = magnitude(update.echoes)
        misfit = None if update.residual is None else inputs.data.misfit(update.residual)
        if self.steered:
            signal = less_floor(sizes, weights["floor"] * problem.noise.view(-1, 1, 1, 1))
        else:
            signal = sizes if self.last or state.split is None else state.split
        if self.last:
            kept = 1.0 if self.steered else above_noise_floor(sizes, problem.noise)
            fit = self._fit_decay(signal, state.fit, inputs, kept)
            if self.steered and misfit is not None:
                # The misfit is the prior's error, of which the data remove more as gaps close.
                error = (misfit * inputs.conditions[:, MISSING].exp()).view(-1, 1, 1, 1)
                fit = with_contrast_restored(fit, signal, problem.echo_times, error)
            state = replace(state, echoes=update.echoes, fit=fit)
        else:
            fit = self._fit_decay(signal, state.fit, inputs)
            split, dual = split_and_dual(
                sizes, state.dual, fit, problem.echo_times, weights["lam"], weights["rho"]
            )
            state = State(update.echoes, fit, split, dual)
        return StageOutput(
            state,
            before.correction if update.correction is None else update.correction,
            task.prior.memory,
            misfit,
        )

    def _echo_task(self, before: StageOutput, inputs: StageInputs, prior: nn.Module) -> EchoTask:
        features = None if getattr(prior, "steered", False) else FEATURES
        correction = before.correction
        if self.steered and inputs.turn > 1:
            parts = torch.view_as_real(correction).clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            correction = torch.view_as_complex(parts)
        context = PriorContext(
            stage=self.index,
            turn=inputs.turn,
            threshold=inputs.weights["lambda1"],
            echo_times=inputs.problem.echo_times,
            conditions=inputs.conditions[:, :features],
            correction=correction,
            memory=before.memory,
            phase_gradient=inputs.phase_gradient,
        )
        return EchoTask(
            start=before.state.echoes,
            encoding=inputs.data.encoding,
            zero_filled=inputs.data.zero_filled,
            coupling=before.state.coupling(inputs.weights["rho"]),
            prior=BoundPrior(prior, context),
            weights=inputs.weights,
            phase_gradient=inputs.phase_gradient,
        )

    def _fit_decay(
        self, sizes: Tensor, start: DecayFit | None, inputs: StageInputs, kept: Any = 1.0
    ) -> DecayFit:
        terms = (inputs.problem.echo_times, inputs.weights["lambda2"], inputs.weights["lambda3"])
        if isinstance(self.solver, FistaEchoes):
            return decay_step(sizes, *terms, ORDERS, Budget(self.solver.iterations), start, kept)
        # Other solvers move the echoes too far to carry the fit on, so each stage fits afresh,
        # with a step or two in the shortest wavelets.
        if self.last and self.steered:
            return decay_step(sizes, *terms, (1, 2), Budget(4), step=0.1)
        if self.last:
            return decay_step(sizes, *terms, (1, 2), Budget(2), None, kept)
        # A fresh fit of air is wild, and would carry rounding errors into the tissue.
        least = AIR_LEVEL**2 / (AIR_LEVEL + sizes[:, :1].detach()) if self.steered else AIR_LEVEL
        return decay_step(sizes.clamp(min=least), *terms, (1,), Budget(1))
