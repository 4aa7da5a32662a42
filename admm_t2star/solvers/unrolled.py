"""The joint ADMM unrolled into stages, as a differentiable module."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.kernels.modes import without_autocast
from admm_t2star.operators.elementwise import relative_norm
from admm_t2star.solvers.batches import MixedBatch, collate, solve_batch
from admm_t2star.solvers.control.coils import CoilRefinement
from admm_t2star.solvers.control.features import ScanFeatures
from admm_t2star.solvers.control.schedules import WeightSchedules
from admm_t2star.solvers.control.stages import CLOSING_STAGES, StageOutput, StageSchedule
from admm_t2star.solvers.gradients import GradientOptions
from admm_t2star.solvers.iteration import ADMM, Stage, State
from admm_t2star.solvers.presets import assemble
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.released import ReleasedAttributes, released_arguments
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.weights import WEIGHT_NAMES, Weights


class UnrolledADMM(ReleasedAttributes, ADMM):
    """The joint ADMM in stages with learned weights: `model(problem)` is a `Solution`.

    A preset chooses every part that is not given. Each part is also an attribute, to read or to
    replace. Gradients are exact, unless `gradients` asks for training's shortcuts.

    Args:
        prior: The echo prior, called as `prior(echoes, context)`.
        preset: "default" has the parts of the shipped model, "paper" the paper's own, "modl" those
            of a MoDL-style baseline, and "version2" and "version1" those of weights of these format
            versions. "version1" is the simplest, and is used if no preset is named.
        stages: The number of ADMM iterations with weights of their own.
        signal: The signal model; by default `MonoExponential()`.
        echo_update: Eq. 16, called as `echo_update(state, stage)`.
        parameter_update: Eq. 17, called as `parameter_update(observed, state, stage)`.
        split_update: Eq. 18, called as `split_update(observed, predicted, dual, stage)`.
        dual_update: Eq. 19, called as `dual_update(observed, split, dual, stage)`.
        **others: Any of the further parts below, and the settings of the preset's parts:
            `iterations`, the inner steps of the echo update; `weights`, the `Weights` to start
            from; `per_stage`, whether each stage has weights of its own; and `adaptive`, whether
            they follow the features of the scan. `solver`, `steered` and `equalise` choose parts
            as in earlier releases.

    Attributes:
        final_fit: Gives the maps in the last stage, where nothing needs E or B any more.
        log_weights: `WeightSchedules`. Beside the paper's five weights it may hold `penalty`, which
            holds the prior's estimate against the data, and `floor`, the multiple of the noise
            that is taken out of the magnitudes before they are fitted.
        features: `ScanFeatures`, which the weights and the prior follow.
        weighting: Makes a problem's `DataTerm`, and decides how much each sample counts in it.
        start: Makes the first echoes from a problem.
        stage_schedule: Which stages run.
        coil_refinement: A `CoilRefinement`, or None to keep the coil maps.
        uncertainty: An `UncertaintyHead`, or None.
        gradients: The `GradientOptions`.
    """

    log_weights: WeightSchedules
    features: ScanFeatures
    weighting: nn.Module
    start: nn.Module
    stage_schedule: StageSchedule
    coil_refinement: CoilRefinement | None
    uncertainty: nn.Module | None

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        preset: str | None = None,
        stages: int = 10,
        signal: SignalModel | None = None,
        echo_update: nn.Module | None = None,
        parameter_update: nn.Module | None = None,
        split_update: nn.Module | None = None,
        dual_update: nn.Module | None = None,
        **others: Any,
    ) -> None:
        super().__init__()
        given = {
            "preset": preset,
            "prior": prior,
            "signal": signal,
            "echo_update": echo_update,
            "parameter_update": parameter_update,
            "split_update": split_update,
            "dual_update": dual_update,
        }
        others |= {name: value for name, value in given.items() if value is not None}
        for name, part in assemble(**released_arguments(stages=stages, **others)).items():
            setattr(self, name, part)
        self.stages, self.gradients = range(stages), GradientOptions()

    def forward(self, problem: Problem | MixedBatch) -> Solution:
        """The maps and echoes of each slice."""
        return solve_batch(self._solve_in_own_precision, problem)

    def run_stages(self, problem: Problem) -> Iterator[StageOutput]:
        """The variables after each stage in turn: after its last run, or unchanged if skipped.

        The slices of a batch all take as many stages as the hardest does.
        """
        with self.gradients.applied(), without_autocast(problem.kspace):
            outputs = {output.stage.index: output for output, _ in self._run(problem)}
        return (outputs[max(ran for ran in outputs if ran <= index)] for index in self.stages)

    @property
    def weights(self) -> Weights:
        """The five weights for a typical scan; the geometric mean where stages differ."""
        return Weights(*map(self.log_weights.typical, WEIGHT_NAMES))

    def set_weights(self, **values: float) -> None:
        """Sets weights by name, as the geometric mean over the stages. Zero turns a term off."""
        for name, value in values.items():
            self.log_weights.set_typical(name, value)

    def _solve_in_own_precision(self, problem: Problem) -> Solution:
        own, given = next(self.log_weights.parameters()).dtype, problem.kspace.real.dtype
        if own not in (torch.float32, torch.float64):
            raise InputError(f"the model is {own}, too coarse for its solver; call model.float()")
        try:
            return self._solve(problem.to(own) if own.itemsize > given.itemsize else problem)
        except RuntimeError as error:
            # A model with no network takes any precision, so only a failure tells.
            if own.itemsize < given.itemsize and "type" in str(error):
                raise InputError(
                    f"the problem is {given} but the model is {own}; call model.double(), or "
                    "problem.to(torch.float32)"
                ) from error
            raise

    def _solve(self, problem: Problem) -> Solution:
        solutions: dict[int, Solution] = {}
        residuals: list[Tensor] = []
        with self.gradients.applied():
            for output, ending in self._run(problem):
                residuals += _residuals(output)
                if ending:
                    solution = self._solution(output)
                    solutions |= {index: solution.select(index) for index in ending}
        joined = collate([solutions[index] for index in sorted(solutions)])
        changes, primal = torch.stack(residuals).T.tolist()
        return replace(joined, history={"change": changes, "primal_residual": primal})

    def _run(self, problem: Problem) -> Iterator[tuple[StageOutput, list[int]]]:
        """Yields the output of each stage, with the slices of the batch that end there."""
        of_scan, refinement = self.features.of_scan(problem), self.coil_refinement
        problem = refinement.with_coil_sets(problem) if refinement else problem
        running = problem.kspace.new_ones(len(problem.kspace), dtype=torch.bool)
        refining = running & (problem.coil_sets is not None)
        data, opening = self.weighting(problem), len(self.stages) - CLOSING_STAGES

        def stage(state: State, index: int, iteration: int) -> Stage:
            features = self.features(of_scan, state)
            weights = self.log_weights(index, features)
            return Stage(
                problem, data, self.prior, self.signal, weights, features, index, iteration
            )

        start = State(self.start(problem))
        output = StageOutput(start, stage(start, 0, 0))
        for iteration in count():
            going_on = running & self.stage_schedule.goes_on(iteration, opening, output)
            if ending := (running & ~going_on).nonzero()[:, 0].tolist():
                # Any other slices go on from `output` afterwards, as if this had not happened.
                closing, first = output, min(iteration, opening)
                for n in range(CLOSING_STAGES):
                    closing = self._run_stage(closing, stage(closing.state, opening + n, first + n))
                    yield closing, ending if n + 1 == CLOSING_STAGES else []
                if not (running := going_on).any():
                    if closing.state.prior_error is None:
                        self._warn_of_no_prior_error()
                    return
            index = self.stage_schedule.index(iteration, opening)
            output = self._run_stage(output, stage(output.state, index, iteration))
            yield output, []
            if refinement:
                data, refining = refinement(output, refining)

    def _run_stage(self, before: StageOutput, stage: Stage) -> StageOutput:
        step = self._finish if stage.index == self.stages[-1] else self.iterate
        state = self.gradients.run_stage(stage.index, step, before.state, stage)
        earlier = (*before.earlier[-2:], before.state.echoes) if stage.iteration else ()
        return StageOutput(state, stage, earlier)

    def _warn_of_no_prior_error(self) -> None:
        """Names the parts that did less, because the echo update measured no prior's error."""
        parts: tuple[Any, ...] = (self.stage_schedule, self.final_fit, self.uncertainty)
        if effects := [x.without_prior_error for x in parts if hasattr(x, "without_prior_error")]:
            message = (
                f"the echo update does not measure the prior's error, so {', and '.join(effects)}; "
                "give an echo_update that calls stage.measure_prior_error(estimate, state)"
            )
            warnings.warn(message, ReconstructionWarning, stacklevel=2)

    def _finish(self, state: State, stage: Stage) -> State:
        """The last stage: the echo update, then the final fit in place of Eqs. 17 to 19."""
        state = replace(state, memory=dict(state.memory))
        echoes = self.echo_update(state, stage)
        maps = self.final_fit(self.signal.observed(echoes), replace(state, maps=None), stage)
        return replace(state, echoes=echoes, maps=maps)

    def _solution(self, output: StageOutput) -> Solution:
        state, problem, data = output.state, output.stage.problem, output.stage.data
        assert state.maps is not None
        own = slice(len(problem.kspace))  # without the image of a second set of coil maps
        solution = Solution.of(self.signal, state.maps[own], state.echoes[own], problem.echo_times)
        if self.coil_refinement and problem.coil_sets is not None:
            with torch.no_grad():
                refined = problem.encoding.with_maps(data.unmixed(data.encoding.maps))
                solution = replace(solution, explained=refined.forward(state.echoes))
        if self.uncertainty is not None:
            solution = replace(solution, uncertainty=self.uncertainty(solution, output))
        return solution


@torch.no_grad()
def _residuals(output: StageOutput) -> list[Tensor]:
    """How far a stage moved the echoes and how far X is from E; nothing for the first stage."""
    state = output.state
    if not output.earlier or state.split is None:
        return []
    observed = output.stage.signal.observed(state.echoes)
    differences = (state.echoes - output.earlier[-1], observed - state.split)
    return [torch.cat([relative_norm(difference, observed) for difference in differences])]
