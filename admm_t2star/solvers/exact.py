"""The paper's joint and decoupled recoveries, run to a tolerance.

Inner solves are warm-started, dual variables included, and an iteration's residuals only vanish
once they too have settled. So the limit is that of the paper's ADMM with exact subproblems.
"""

from collections.abc import Iterator
from dataclasses import astuple

import torch
from torch import Tensor

from admm_t2star.operators.wavelets import ORDERS, WaveletFrame
from admm_t2star.solvers.admm import State, Weights, admm_iteration
from admm_t2star.solvers.convergence import FISTA_STEPS, Misfit, Record, Stopping
from admm_t2star.solvers.elementwise import magnitude, relative_size, scaled
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.steps.decay import (
    DecayFit,
    above_noise_floor,
    decay_objective,
    decay_step,
    solution_from,
)
from admm_t2star.solvers.steps.echo import Coupling, proximal_gradient
from admm_t2star.solvers.steps.equalise import least_squares
from admm_t2star.solvers.steps.prox import Budget, FrameDual, nonnegative_prox

_PROX_ITERATIONS = 1
# The primal residual is the last to settle, and falls with the iterations of ADMM, however little
# each does. With their momentum and duals carried on, few inner steps keep pace with it.
_JOINT_ECHO_STEPS = 3
_JOINT_DECAY_STEPS = 3
_FINAL_FIT_ITERATIONS = 300


class _EchoSubproblem:
    """The paper's f, with the dual variable of its prox carried from one step to the next."""

    def __init__(self, problem: Problem, lambda1: float, steps: int) -> None:
        self._encoding, self._lambda1, self._steps = problem.encoding, lambda1, steps
        self._zero_filled = problem.encoding.adjoint(problem.kspace)
        self._frame = WaveletFrame(self._zero_filled.real)
        self._dual: FrameDual | None = None
        self._misfit = Misfit(problem, self._zero_filled)
        self._running: tuple[Coupling, Iterator[tuple[Tensor, float]]] | None = None

    def iterates(self, start: Tensor, coupling: Coupling) -> Iterator[tuple[Tensor, float]]:
        encoding, steps = self._encoding, self._steps
        return proximal_gradient(encoding, self._zero_filled, start, coupling, self._shrink, steps)

    def advance(self, start: Tensor, coupling: Coupling) -> tuple[Tensor, float]:
        """The next of `iterates`. While ρ stays, one run goes on, with its anchor moved."""
        if self._running is None or not torch.equal(self._running[0].rho, coupling.rho):
            own = Coupling(coupling.rho, coupling.anchor.clone())
            self._running = own, self.iterates(start, own)
        self._running[0].anchor.copy_(coupling.anchor)
        return next(self._running[1])

    def objective(self, echoes: Tensor) -> float:
        sparsity = self._frame.l1_norm(magnitude(echoes))
        return self._misfit(echoes) + self._lambda1 * float(sparsity)

    def _shrink(self, target: Tensor, phase: Tensor, step: Tensor) -> Tensor:
        budget, threshold = Budget(_PROX_ITERATIONS), self._lambda1 * step
        size, self._dual = nonnegative_prox(
            target, threshold, self._frame, budget, self._dual, reuse=True
        )
        return scaled(phase, size)


@torch.no_grad()
def regularised_fit(
    echoes: Tensor, echo_times: Tensor, noise: Tensor, weights: Weights, stopping: Stopping
) -> Tensor:
    """The decay maps of complex echoes, less those in the noise floor: update 2 on its own."""
    sizes = magnitude(echoes)
    budget = Budget(_FINAL_FIT_ITERATIONS, stopping.tolerance)
    lambda2, lambda3 = sizes.new_tensor([weights.lambda2, weights.lambda3])
    # The dual variable is as large as the weights, so a step in proportion converges soonest.
    step = min(max(5 * (weights.lambda2 * weights.lambda3) ** 0.5, 1e-3), 1)
    kept = above_noise_floor(sizes, noise)
    return decay_step(sizes, echo_times, lambda2, lambda3, ORDERS, budget, None, kept, step).maps


def _finish(
    problem: Problem, echoes: Tensor, weights: Weights, stopping: Stopping, record: Record
) -> Solution:
    maps = regularised_fit(echoes, problem.echo_times, problem.noise, weights, stopping)
    return solution_from(maps, echoes, problem.echo_times, record.history, record.converged)


@torch.no_grad()
def solve_decoupled(problem: Problem, weights: Weights, stopping: Stopping) -> Solution:
    """The echoes from the data and their prior alone, then the maps from the echoes."""
    steps = stopping.inner_iterations or FISTA_STEPS
    subproblem, record = _EchoSubproblem(problem, weights.lambda1, steps), Record(stopping)
    echoes = least_squares(problem)
    for echoes, stationarity in subproblem.iterates(echoes, Coupling.none(echoes)):  # noqa: B020
        if record.finished_after(subproblem.objective(echoes), stationarity=stationarity):
            break
    return _finish(problem, echoes, weights, stopping, record)


@torch.no_grad()
def solve_joint(problem: Problem, weights: Weights, stopping: Stopping) -> Solution:
    """All four updates, until X and E agree and have stopped moving."""
    steps = stopping.inner_iterations or _JOINT_ECHO_STEPS
    subproblem, record = _EchoSubproblem(problem, weights.lambda1, steps), Record(stopping)
    times, budget = problem.echo_times, Budget(_JOINT_DECAY_STEPS)
    _, lambda2, lambda3, lam, rho = times.new_tensor(astuple(weights))
    state, stationarity = State(least_squares(problem)), 1.0

    def solve_echoes(start: Tensor, coupling: Coupling) -> Tensor:
        nonlocal stationarity
        echoes, stationarity = subproblem.advance(start, coupling)
        return echoes

    def solve_decay(split: Tensor, start: DecayFit | None) -> DecayFit:
        return decay_step(split, times, lambda2, lambda3, ORDERS, budget, start)

    while True:
        before, state = state, admm_iteration(state, solve_echoes, solve_decay, times, lam, rho)
        assert state.fit is not None and state.split is not None
        sizes = magnitude(state.echoes)
        decay = decay_objective(sizes, state.fit.maps, times, weights.lambda2, weights.lambda3)
        moved = state.split if before.split is None else state.split - before.split
        if record.finished_after(
            subproblem.objective(state.echoes) + weights.lam * float(decay),
            stationarity=stationarity,
            primal_residual=relative_size(sizes - state.split, sizes),
            dual_residual=weights.rho * relative_size(moved, sizes),
        ):
            return _finish(problem, state.echoes, weights, stopping, record)
