"""What is done to each slice, wherever it runs."""

import math
from dataclasses import dataclass, replace

from admm_t2star.operators.elementwise import inner, power
from admm_t2star.pipeline.method import Method, choose_device
from admm_t2star.pipeline.slice_result import SliceResult, slice_result
from admm_t2star.pipeline.slices import SliceData, calibrate
from admm_t2star.solvers.problem import Problem, Solution


@dataclass(frozen=True)
class SliceJob:
    method: Method
    crop: float
    keep_echoes: bool
    device: str

    def __call__(self, data: SliceData) -> SliceResult:
        calibrated = calibrate(data, self.crop, choose_device(self.device))
        problem = calibrated.problem
        solution = self.method.solve(problem)
        result = slice_result(solution, calibrated.gain, data.noise, self.keep_echoes)
        result = self.method.treatment.complete(result, solution, calibrated.gain, data.echo_times)
        unexplained, misfit = _misfits(problem, solution)
        return replace(result, unexplained=unexplained, misfit=misfit)


def _misfits(problem: Problem, solution: Solution) -> tuple[float, float]:
    """`unexplained` and `misfit` of a `SliceResult`."""
    explained = solution.explained
    explained = problem.encoding.forward(solution.echoes) if explained is None else explained
    acquired = problem.encoding.mask[0]
    misfit = explained[0].movedim(1, -1)[acquired] - problem.kspace[0].movedim(1, -1)[acquired]
    by_sample, noise = power(misfit).sum(1), problem.noise[0] ** 2 * misfit.shape[1]
    # The noise may be underestimated. It leaves the same in all samples, as a wrong model does not.
    excess = (by_sample.mean() - noise.maximum(by_sample.median())) * len(by_sample)
    ratio = float(by_sample.mean() / noise) if noise > 0 else math.nan
    return float(excess / inner(problem.kspace, problem.kspace)), ratio
