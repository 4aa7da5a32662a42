"""The joint ADMM unrolled into stages, as a differentiable module."""

from collections import deque
from collections.abc import Iterator
from dataclasses import astuple, fields, replace
from typing import Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from admm_t2star.errors import InputError
from admm_t2star.solvers.admm import State, Weights
from admm_t2star.solvers.conditions import (
    CENTRE,
    DECAY,
    MISFIT,
    MISSING,
    Schedule,
    describe,
    measured,
)
from admm_t2star.solvers.elementwise import magnitude, relative_size
from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.route import Route
from admm_t2star.solvers.stage import Stage, StageInputs, StageOutput
from admm_t2star.solvers.steps.coils import refined, with_coil_sets
from admm_t2star.solvers.steps.decay import solution_from
from admm_t2star.solvers.steps.echo_cg import ConjugateGradientEchoes
from admm_t2star.solvers.steps.echo_fista import FistaEchoes
from admm_t2star.solvers.steps.equalise import DataTerm, equalised, least_squares
from admm_t2star.solvers.uncertainty import UncertaintyHead, widened_by_fold

WEIGHT_NAMES = tuple(field.name for field in fields(Weights))
_DEFAULT_WEIGHTS = Weights()
# The share of the data's energy that better coil maps must explain to be refined again.
_WORTH_ANOTHER_ROUND = 1e-3
# Echoes that a stage changes by a larger share still hold aliasing, which the maps would take up.
_SETTLED = 0.1
# How a steered model's weights start out: as powers of these conditions. With all samples
# acquired, nothing should hold the answer back from the data.
_STEERING = {
    "lambda1": {MISFIT: 0.3, MISSING: 0.6},
    "lambda2": {MISFIT: 0.5, MISSING: 1.2},
    "lambda3": {MISFIT: 0.5, MISSING: 1.2},
    "penalty": {MISFIT: -0.4, MISSING: 0.6},
    "floor": {DECAY: -1.35, MISSING: 0.5},
}


class UnrolledADMM(nn.Module):
    """The joint ADMM as a sequence of stages: `model(problem)` gives a `Solution`.

    λ1, λ2, λ3, λ and ρ are held as logarithms in `log_weights`, which keeps them positive.

    Args:
        prior: The echo prior, called as `prior(echoes, context)`; by default a
            `PhaseCoherentPrior`.
        stages: Number of ADMM iterations with weights of their own.
        iterations: Inner iterations of the echo step in each stage.
        solver: "cg" calls the prior once per stage and then takes conjugate-gradient steps
            towards the data. "fista" is the paper's echo step, with the prior as its prox. A
            module of your own is called as `solver(task)`: see docs/python.md.
        weights: The values the five weights start from.
        per_stage: Whether each stage has weights of its own.
        adaptive: Whether the weights follow the noise and the sampling of each slice.
        equalise: Whether the samples are reweighted, which makes "cg" converge much sooner.
        steered: Whether the measured misfit steers the weights and the number of stages run.
            Such a model also refines estimated coil maps, and gives an uncertainty.

    Attributes:
        checkpointing: Set it to recompute each stage in the backward pass and so save memory.
        phase_gradient: Clear it for training. The exact gradient has spikes from the phase of
            voxels near zero, and can be far from the overall slope of the loss.
        extra_stages: Set it to fix how many stages a steered model repeats, or below zero skips.
        constant_stages: How many of the first stages run without a gradient, and so far sooner.
    """

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        stages: int = 10,
        iterations: int = 2,
        solver: Literal["cg", "fista"] | nn.Module = "cg",
        weights: Weights = _DEFAULT_WEIGHTS,
        per_stage: bool = True,
        adaptive: bool = True,
        equalise: bool = True,
        steered: bool = False,
    ) -> None:
        super().__init__()
        if solver not in ("cg", "fista") and not isinstance(solver, nn.Module):
            raise InputError(f"unknown solver {solver!r}; use 'cg' or 'fista'")
        if stages < 2 or iterations < 1:
            raise InputError("an unrolled model needs at least 2 stages and 1 iteration in each")
        self.solver, self.iterations = solver, iterations
        self.equalise, self.steered = (x and solver != "fista" for x in (equalise, steered))
        if prior is None:
            prior = PhaseCoherentPrior(stages, adaptive=adaptive, steered=self.steered)
        self.prior = prior
        if isinstance(solver, nn.Module):
            echo_solver = solver
        elif solver == "cg":
            echo_solver = ConjugateGradientEchoes(iterations, couple_first=steered)
        else:
            echo_solver = FistaEchoes(iterations)
        self.stages = nn.ModuleList(
            Stage(index, echo_solver, index == stages - 1, self.steered) for index in range(stages)
        )
        rows = stages if per_stage else 1
        initial = {
            name: torch.full((rows,), value)
            for name, value in zip(WEIGHT_NAMES, astuple(weights), strict=True)
        }
        if solver != "fista":
            # The prior's pull grows from stage to stage, as its estimate gets better.
            first, last = (-1.3, -0.5) if per_stage else (-1.0, -1.0)
            initial["penalty"] = torch.logspace(first, last, rows)
        if self.steered:
            initial["floor"] = torch.full((rows,), 0.2)
        schedules = {name: Schedule(x.log(), adaptive, self.steered) for name, x in initial.items()}
        for name in schedules.keys() & _STEERING.keys():
            for feature, exponent in _STEERING[name].items():
                schedules[name].follow(feature, exponent)
        self.log_weights = nn.ModuleDict(schedules)
        self.uncertainty = UncertaintyHead() if self.steered else None
        self.checkpointing, self.phase_gradient = False, True
        self.extra_stages: int | None = None
        self.constant_stages = 0

    def forward(self, problem: Problem) -> Solution:
        history: dict[str, list[float]] = {"change": [], "primal_residual": []}
        recent: deque[Tensor] = deque(maxlen=4)
        for _, inputs, output in self._run(problem):  # noqa: B007
            state = output.state
            if recent and state.split is not None:
                sizes = magnitude(state.echoes.detach())
                history["change"].append(relative_size(state.echoes - recent[-1], sizes))
                history["primal_residual"].append(relative_size(sizes - state.split, sizes))
            recent.append(state.echoes)
        assert state.fit is not None
        own = slice(len(problem.kspace))  # less the image that is folded in
        solution = solution_from(
            state.fit.maps[own], state.echoes[own], problem.echo_times, history
        )
        if self.steered and problem.coil_sets is not None:
            encoding = inputs.problem.encoding.with_maps(
                inputs.data.unmixed(inputs.data.encoding.maps)
            )
            solution = replace(solution, explained=encoding.forward(state.echoes.detach()))
        if self.uncertainty is None or output.misfit is None:
            return solution
        estimate, times = (state.echoes - output.correction)[own], problem.echo_times
        clues = (estimate, recent[0][own], output.misfit, times, inputs.conditions[own])
        uncertainty = self.uncertainty(solution, *clues)
        if len(state.echoes) > len(problem.kspace):
            uncertainty = widened_by_fold(uncertainty, solution.r2star, state.echoes)
        return replace(solution, uncertainty=uncertainty)

    def run_stages(self, problem: Problem) -> Iterator[StageOutput]:
        """The variables after each stage in turn: after its last run, or unchanged if skipped."""
        outputs = {index: output for index, _, output in self._run(problem)}
        for index in range(len(self.stages)):
            yield outputs[max(ran for ran in outputs if ran <= index)]

    def _run(self, problem: Problem) -> Iterator[tuple[int, StageInputs, StageOutput]]:
        fixed, refining = describe(problem, self.steered), False
        if self.steered and problem.coil_sets is not None:
            # With no full centre to hold them, the maps would take up the echoes' aliasing.
            problem, refining = with_coil_sets(problem), bool(fixed[0, CENTRE] > -0.1)
        plain = DataTerm(problem.encoding, problem.kspace)
        data = equalised(problem) if self.equalise else plain
        if refining:
            _ = data.coil_images  # needed soon, and `zero_filled` follows from them at little cost
        start = least_squares(problem) if self.solver == "fista" else plain.zero_filled
        output = StageOutput(State(start), torch.zeros_like(start))
        route = Route(len(self.stages), 0)
        if self.steered:
            route = Route(len(self.stages), self.extra_stages, float(fixed[:, MISSING].max().exp()))
        for index, turn in route:
            conditions = self._conditions(fixed, output, problem.noise)
            weights = {
                name: schedule(index, conditions).exp().view(-1, 1, 1, 1)
                for name, schedule in self.log_weights.items()
            }
            inputs = StageInputs(problem, data, conditions, weights, turn, self.phase_gradient)
            before, output = output.state.echoes, self._stage(index, output, inputs)
            yield index, inputs, output
            route.observe(echoes := output.state.echoes, output.misfit)
            due = refining and turn % 3 == 2 and index < len(self.stages) - 2
            if due and relative_size(echoes - before, echoes) < _SETTLED:
                data, gain = refined(data, echoes)
                refining = gain > _WORTH_ANOTHER_ROUND

    def _stage(self, index: int, before: StageOutput, inputs: StageInputs) -> StageOutput:
        with torch.set_grad_enabled(torch.is_grad_enabled() and index >= self.constant_stages):
            arguments = (before, inputs, self.prior)
            if self.checkpointing and torch.is_grad_enabled():
                return checkpoint(self.stages[index], *arguments, use_reentrant=False)
            return self.stages[index](*arguments)

    def _conditions(self, fixed: Tensor, before: StageOutput, noise: Tensor) -> Tensor:
        if not self.steered:
            return fixed
        echoes = before.state.echoes
        misfit = torch.full_like(noise, 0.1) if before.misfit is None else before.misfit
        steering = measured(echoes[: len(fixed)], misfit)
        steering = steering if self.phase_gradient else steering.detach()
        return torch.cat([fixed, steering], 1).expand(len(echoes), -1)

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
        solver = self.solver if isinstance(self.solver, str) else type(self.solver).__name__
        stages = f"{len(self.stages)}{' steered' * self.steered} stages"
        return f"{stages} of {self.iterations} {solver} steps, {type(self.prior).__name__}"

    def _log_values(self, name: str) -> Tensor:
        return self.get_parameter(f"log_weights.{name}.value").detach()
