"""The joint ADMM run to a tolerance, for reference reconstructions."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from itertools import count, islice

import torch
from torch import Tensor, nn

from admm_t2star.errors import InputError
from admm_t2star.operators.elementwise import magnitude, relative_norm
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.batches import MixedBatch, solve_batch
from admm_t2star.solvers.control.features import ScanFeatures
from admm_t2star.solvers.data_term import SenseStart, UniformWeighting
from admm_t2star.solvers.iteration import ADMM, Stage, State
from admm_t2star.solvers.priors.magnitude import MagnitudePrior
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.updates.echoes import ContinuedFistaEchoUpdate
from admm_t2star.solvers.updates.parameters import ParameterUpdate, TruncatedFit, sparsity_weights
from admm_t2star.solvers.updates.split import DualUpdate, SplitUpdate
from admm_t2star.solvers.weights import OFF, Weights

TOLERANCE, MAX_ITERATIONS = 2e-4, 200
_DEFAULT_WEIGHTS = Weights()


class ExactADMM(ADMM):
    """The paper's joint recovery, Eq. 10: `model(problem)` iterates each slice until it converges.

    The inner solves take few steps, but carry on from one iteration to the next with their momentum
    and dual variables. The residuals only vanish once they too have settled, so the limit is that
    of ADMM with exact subproblems. It keeps no graph: unroll it to differentiate.

    Args:
        prior: The echo prior; by default the paper's `MagnitudePrior`.
        weights: The five weights.
        tolerance: It has converged once every relative residual in the history is below this.
        max_iterations: It gives up after this many, and its solution says so.
        signal: The signal model; by default `MonoExponential()`.
        echo_update: Eq. 16. The four updates are called as in `UnrolledADMM`.
        parameter_update: Eq. 17.
        split_update: Eq. 18.
        dual_update: Eq. 19.
        final_fit: Gives the maps from the last echoes.
        observer: Called with the objective and the residuals, by name, after each iteration.
    """

    # The primal residual is the last to settle, and falls with each iteration of ADMM however
    # little that does. So three inner steps are enough.
    inner_steps = 3

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        weights: Weights = _DEFAULT_WEIGHTS,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        signal: SignalModel | None = None,
        echo_update: nn.Module | None = None,
        parameter_update: nn.Module | None = None,
        split_update: nn.Module | None = None,
        dual_update: nn.Module | None = None,
        final_fit: nn.Module | None = None,
        observer: Callable[[dict[str, float]], None] | None = None,
    ) -> None:
        super().__init__()
        if max_iterations < 1:
            raise InputError(f"max_iterations is {max_iterations}; give at least 1")
        # The dual variable is as large as the weights, so a step in proportion converges fastest.
        step = min(max(5 * (weights.lambda2 * weights.lambda3) ** 0.5, 1e-3), 1)
        self.prior = prior or MagnitudePrior(in_place=True)
        self.signal = signal or MonoExponential()
        self.echo_update = echo_update or ContinuedFistaEchoUpdate(self.inner_steps)
        self.parameter_update = parameter_update or ParameterUpdate(self.inner_steps)
        self.split_update = split_update or SplitUpdate()
        self.dual_update = dual_update or DualUpdate()
        self.final_fit = final_fit or TruncatedFit(300, step=step, tolerance=tolerance)
        self.weights, self.observer = weights, observer
        self.tolerance, self.max_iterations = tolerance, max_iterations

    @torch.no_grad()
    def forward(self, problem: Problem | MixedBatch) -> Solution:
        """The maps and echoes of each slice."""
        is_batch = isinstance(problem, Problem | MixedBatch)
        return solve_batch(
            self._solve, MixedBatch(tuple(problem.slices())) if is_batch else problem
        )

    def objective(self, state: State, stage: Stage) -> Tensor:
        """Eq. 10: the paper's f + λ·g."""
        assert state.maps is not None
        predicted = self.signal(state.maps, stage.problem.echo_times)
        residual = self.signal.residual(predicted, self.signal.observed(state.echoes))
        sparsity = l1_norm(sparsity_weights(stage.weights, state.maps) * state.maps)
        g = residual.square().sum() + sparsity
        return echo_objective(state.echoes, stage) + self.weights.lam * g

    def residuals(self, before: State, state: State) -> dict[str, Tensor]:
        """The relative residuals of an iteration, which all vanish at a fixed point."""
        assert state.split is not None
        observed = self.signal.observed(state.echoes)
        moved = state.split if before.split is None else state.split - before.split
        return {
            "stationarity": stationarity(before, state),
            "primal_residual": relative_norm(observed - state.split, observed),
            "dual_residual": self.weights.rho * relative_norm(moved, observed),
        }

    def final_maps(self, state: State, stage: Stage) -> Tensor:
        """The maps of the last echoes. The final fit has its own step size, so it starts anew."""
        fresh = replace(state, maps=None, memory={})
        return self.final_fit(self.signal.observed(state.echoes), fresh, stage)

    def _solve(self, problem: Problem) -> Solution:
        history: dict[str, list[float]] = {}
        for before, state, stage in islice(self._iterations(problem), self.max_iterations):
            residuals = {name: float(x) for name, x in self.residuals(before, state).items()}
            row = {"objective": float(self.objective(state, stage)), **residuals}
            for name, value in row.items():
                history.setdefault(name, []).append(value)
            if self.observer is not None:
                self.observer(row)
            if converged := max(residuals.values()) < self.tolerance:
                break
        maps = self.final_maps(state, stage)
        solution = Solution.of(self.signal, maps, state.echoes, problem.echo_times)
        return replace(solution, history=history, converged=converged)

    def _iterations(self, problem: Problem) -> Iterator[tuple[State, State, Stage]]:
        state, features = State(SenseStart()(problem)), ScanFeatures()
        stage = Stage(
            problem=problem,
            data=UniformWeighting()(problem),
            prior=self.prior,
            signal=self.signal,
            weights={
                name: problem.echo_times.new_full((1, 1, 1, 1), value or OFF)
                for name, value in asdict(self.weights).items()
            },
            features=features(features.of_scan(problem), state),
        )
        for index in count():
            stage = replace(stage, index=index, iteration=index)
            before, state = state, self.iterate(state, stage)
            yield before, state, stage


def stationarity(before: State, state: State) -> Tensor:
    """The relative length of FISTA's last step; for another update, the change of the echoes."""
    if "stationarity" in state.memory:
        return state.memory["stationarity"]
    return relative_norm(state.echoes - before.echoes, state.echoes)


def l1_norm(images: Tensor) -> Tensor:
    """‖Φ images‖₁."""
    return WaveletFrame(images).l1_norm(images)


def echo_objective(echoes: Tensor, stage: Stage) -> Tensor:
    """Eq. 12: the paper's f."""
    return stage.data.value(echoes) + stage.weights["lambda1"].sum() * l1_norm(magnitude(echoes))
