"""The joint ADMM unrolled to a fixed number of stages, as a differentiable module."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from admm_t2star.errors import InputError
from admm_t2star.operators.encoding import Encoding
from admm_t2star.operators.wavelets import ORDERS
from admm_t2star.solvers.admm import State, Weights, admm_iteration
from admm_t2star.solvers.conditions import Schedule, describe
from admm_t2star.solvers.elementwise import AIR_LEVEL, magnitude, relative_size
from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.steps.decay import DecayFit, above_noise_floor, decay_step, solution_from
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient, proximal_gradient
from admm_t2star.solvers.steps.equalise import equalised, least_squares
from admm_t2star.solvers.steps.prox import Budget

WEIGHT_NAMES = tuple(field.name for field in fields(Weights))
_DEFAULT_WEIGHTS = Weights()


@dataclass(frozen=True)
class _Inputs:
    """What every stage reads and none changes."""

    problem: Problem
    encoding: Encoding
    zero_filled: Tensor
    conditions: Tensor
    phase_gradient: bool


@dataclass(frozen=True)
class StageOutput:
    """The ADMM variables after a stage, and what its prior hands to the next."""

    state: State
    correction: Tensor
    memory: Any = None


class Stage(nn.Module):
    """One ADMM iteration, with a fixed number of inner iterations in place of a tolerance."""

    def __init__(self, index: int, iterations: int, solver: str, last: bool) -> None:
        super().__init__()
        self.index, self.iterations, self.solver, self.last = index, iterations, solver, last
        # The paper's model carries its fit on from stage to stage. Under "cg" the echoes move
        # too far for that, so each stage fits afresh, with a step or two in the shortest wavelets.
        light = ((1, 2), 2) if last else ((1,), 1)
        self._decay_effort = (ORDERS, iterations) if solver == "fista" else light

    def forward(
        self, before: StageOutput, inputs: _Inputs, prior: nn.Module, weights: dict[str, Tensor]
    ) -> StageOutput:
        problem, times = inputs.problem, inputs.problem.echo_times
        correction, memory = before.correction, before.memory

        def consult_prior(echoes: Tensor, step: Tensor) -> PriorEstimate:
            nonlocal memory
            context = PriorContext(
                stage=self.index,
                threshold=weights["lambda1"] * step,
                echo_times=times,
                conditions=inputs.conditions,
                correction=correction,
                memory=memory,
                phase_gradient=inputs.phase_gradient,
            )
            answer = prior(echoes, context)
            answer = answer if isinstance(answer, PriorEstimate) else PriorEstimate(answer)
            memory = answer.memory
            return answer

        def shrink(size: Tensor, phase: Tensor, step: Tensor) -> Tensor:
            return consult_prior(phase * size, step).echoes

        def solve_echoes(start: Tensor, coupling: Coupling) -> Tensor:
            nonlocal correction
            data = (inputs.encoding, inputs.zero_filled)
            if self.solver == "fista":
                settings = (self.iterations, inputs.phase_gradient)
                return next(proximal_gradient(*data, start, coupling, shrink, *settings))[0]
            penalty = weights["penalty"]
            guess = consult_prior(start, 1 / (2 * penalty))
            echoes = conjugate_gradient(
                *data, guess.echoes, guess.covariance, penalty, coupling, self.iterations
            )
            correction = echoes - guess.echoes
            return echoes

        def solve_decay(sizes: Tensor, start: DecayFit | None, kept: Any = 1.0) -> DecayFit:
            orders, steps = self._decay_effort
            if self.solver == "cg":
                start = None
                # A fresh fit of air is wild, and would carry rounding errors into the tissue.
                sizes = sizes if self.last else sizes.clamp(min=AIR_LEVEL)
            lambdas = (weights["lambda2"], weights["lambda3"])
            return decay_step(sizes, times, *lambdas, orders, Budget(steps), start, kept)

        state, rho = before.state, weights["rho"]
        if self.last:
            # Nothing reads E or B after this stage, so the maps are fitted to X itself.
            echoes = solve_echoes(state.echoes, state.coupling(rho))
            sizes = magnitude(echoes)
            fit = solve_decay(sizes, state.fit, above_noise_floor(sizes, problem.noise))
            state = replace(state, echoes=echoes, fit=fit)
        else:
            state = admm_iteration(state, solve_echoes, solve_decay, times, weights["lam"], rho)
        return StageOutput(state, correction, memory)


class UnrolledADMM(nn.Module):
    """The joint ADMM as a sequence of stages: `model(problem)` gives a `Solution`.

    λ1, λ2, λ3, λ and ρ are held as logarithms in `log_weights`, which keeps them positive.

    Args:
        prior: The echo prior, called as `prior(echoes, context)`; by default a
            `PhaseCoherentPrior`.
        stages: Number of ADMM iterations.
        iterations: Inner iterations of the echo step in each stage.
        solver: "cg" calls the prior once per stage and then takes conjugate-gradient steps
            towards the data. "fista" is the paper's echo step, with the prior as its prox.
        weights: The values the five weights start from.
        per_stage: Whether each stage has weights of its own.
        adaptive: Whether the weights follow the noise and the sampling of each slice.
        equalise: Whether "cg" reweights the samples, which makes it converge much sooner.

    Attributes:
        checkpointing: Set it to recompute each stage in the backward pass and so save memory.
        phase_gradient: Clear it for training. The exact gradient has spikes from the phase of
            voxels near zero, and can be far from the overall slope of the loss.
    """

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        stages: int = 10,
        iterations: int = 2,
        solver: Literal["cg", "fista"] = "cg",
        weights: Weights = _DEFAULT_WEIGHTS,
        per_stage: bool = True,
        adaptive: bool = True,
        equalise: bool = True,
    ) -> None:
        super().__init__()
        if solver not in ("cg", "fista"):
            raise InputError(f"unknown solver {solver!r}; use 'cg' or 'fista'")
        if stages < 2 or iterations < 1:
            raise InputError("an unrolled model needs at least 2 stages and 1 iteration in each")
        self.prior = PhaseCoherentPrior(stages, adaptive=adaptive) if prior is None else prior
        self.stages = nn.ModuleList(
            Stage(index, iterations, solver, last=index == stages - 1) for index in range(stages)
        )
        rows = stages if per_stage else 1
        initial = {
            name: torch.full((rows,), value)
            for name, value in zip(WEIGHT_NAMES, astuple(weights), strict=True)
        }
        if solver == "cg":
            # The prior's pull grows from stage to stage, as its estimate gets better.
            first, last = (-1.3, -0.5) if per_stage else (-1.0, -1.0)
            initial["penalty"] = torch.logspace(first, last, rows)
        self.log_weights = nn.ModuleDict(
            {name: Schedule(values.log(), adaptive) for name, values in initial.items()}
        )
        self.solver, self.equalise = solver, equalise and solver == "cg"
        self.checkpointing, self.phase_gradient = False, True

    def forward(self, problem: Problem) -> Solution:
        history: dict[str, list[float]] = {"change": [], "primal_residual": []}
        state = None
        for output in self.run_stages(problem):
            before, state = state, output.state
            if before is not None and state.split is not None:
                sizes = magnitude(state.echoes.detach())
                history["change"].append(relative_size(state.echoes - before.echoes, sizes))
                history["primal_residual"].append(relative_size(sizes - state.split, sizes))
        assert state is not None and state.fit is not None
        return solution_from(state.fit.maps, state.echoes, problem.echo_times, history)

    def run_stages(self, problem: Problem) -> Iterator[StageOutput]:
        """The variables after each stage in turn."""
        zero_filled = problem.encoding.adjoint(problem.kspace)
        data = equalised(problem) if self.equalise else (problem.encoding, zero_filled)
        start = zero_filled if self.solver == "cg" else least_squares(problem)  # as exact mode
        inputs = _Inputs(problem, *data, describe(problem), self.phase_gradient)
        output = StageOutput(State(start), torch.zeros_like(start))
        for index, stage in enumerate(self.stages):
            weights = {
                name: schedule(index, inputs.conditions).exp().view(-1, 1, 1, 1)
                for name, schedule in self.log_weights.items()
            }
            if self.checkpointing and torch.is_grad_enabled():
                output = checkpoint(stage, output, inputs, self.prior, weights, use_reentrant=False)
            else:
                output = stage(output, inputs, self.prior, weights)
            yield output

    @property
    def weights(self) -> Weights:
        """The five weights for a typical scan; the geometric mean where stages differ."""
        # The bound keeps the weights of a diverged training step from rounding to 0 or infinity.
        logs = (self._log_values(name).mean().clamp(-80, 80) for name in WEIGHT_NAMES)
        return Weights(*(value.exp().item() for value in logs))

    def set_weights(self, **values: float) -> None:
        """Set weights by name. Where stages differ, all are scaled to give this geometric mean."""
        for name, value in values.items():
            logs = self._log_values(name)
            logs += logs.new_tensor(value).log() - logs.mean()

    def summary(self) -> str:
        stage, prior = self.stages[0], type(self.prior).__name__
        return f"{len(self.stages)} stages of {stage.iterations} {stage.solver} steps, {prior}"

    def _log_values(self, name: str) -> Tensor:
        return self.get_parameter(f"log_weights.{name}.value").detach()
