"""What is done to each slice, wherever it runs."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from admm_t2star.operators.elementwise import inner, power
from admm_t2star.pipeline.method import Method, choose_device
from admm_t2star.pipeline.slices import SliceData, calibrate
from admm_t2star.solvers.problem import Problem, Solution


@dataclass(frozen=True)
class SliceResult:
    """One solved slice, as plain values that can travel and be stored.

    Attributes:
        images: `(y, z)` arrays named as in `Maps`, and `echoes` if kept; in the survey's scale.
        history: Objective and residuals per iteration.
        converged: None in unrolled mode.
        decays: For a few tissue voxels, R2*, S0 and the echo magnitudes.
        unexplained: The share of the data's energy that neither the echoes nor noise account for.
        echo_levels: The magnitude of each echo, summed over tissue.
        misfit: The energy of the k-space misfit over that of the noise; NaN if unknown.
    """

    images: dict[str, np.ndarray]
    history: dict[str, list[float]]
    converged: bool | None
    decays: list[list[float]]
    unexplained: float = 0.0
    echo_levels: list[float] = field(default_factory=list)
    misfit: float = math.nan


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
        unexplained, misfit = _misfits(problem, solution)
        return replace(result, unexplained=unexplained, misfit=misfit)


def slice_result(solution: Solution, gain: Tensor, noise: float, keep_echoes: bool) -> SliceResult:
    """A one-slice solution with its signal divided by `gain`, and zero where that is zero."""
    support = gain > 0
    first_echo = solution.echoes[0, 0].abs()
    # Extrapolating pure noise back to TE = 0 would put the brightest voxels of S0 in the air.
    s0 = torch.where(first_echo > 3 * noise, solution.s0[0], solution.s0[0].minimum(first_echo))
    images = {
        "r2star": solution.r2star[0].clamp(min=0),
        "s0": s0 / gain,
        "field_hz": solution.field_hz[0],
        "residual": solution.residual[0],
    }
    if solution.uncertainty is not None:
        images["uncertainty"] = solution.uncertainty[0]
    if keep_echoes:
        images["echoes"] = solution.echoes[0] / gain
    images = {name: torch.where(support, image, 0) for name, image in images.items()}
    if not all(image.isfinite().all() for image in images.values()):
        raise FloatingPointError("the solver diverged; try weights nearer the defaults")
    arrays = {name: image.cpu().numpy() for name, image in {**images, "support": support}.items()}
    tissue = support & (first_echo > (first_echo * support).max() / 4)
    levels = solution.echoes[0, :, tissue].abs().sum(1).tolist()
    decays = _decays(solution, gain, tissue)
    return SliceResult(arrays, solution.history, solution.converged, decays, echo_levels=levels)


def _decays(solution: Solution, gain: Tensor, tissue: Tensor) -> list[list[float]]:
    """The voxels at the 10th, 50th and 90th percentile of R2* in tissue."""
    order = solution.r2star[0, tissue].argsort()
    chosen = order[[len(order) * tenths // 10 for tenths in (1, 5, 9) if len(order)]]
    signal = torch.cat([solution.s0, solution.echoes[0].abs()]) / gain
    return torch.cat([solution.r2star, signal])[:, tissue][:, chosen].T.tolist()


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
