"""What is done to each slice, wherever it runs."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from admm_t2star.checks.misfit import line_misfit
from admm_t2star.operators.boxed import Box, BoxedSense
from admm_t2star.operators.elementwise import power
from admm_t2star.pipeline.maps.slice_result import LINE_MISFIT, SliceResult, slice_result
from admm_t2star.pipeline.recon.method import Method, choose_device, singular_value_cut_for
from admm_t2star.pipeline.recon.slices import CalibratedSlice, SliceData, calibrate, with_box
from admm_t2star.solvers.batches import collate
from admm_t2star.solvers.problem import Problem, Solution


def slice_bytes(echoes: int, coils: int, matrix: tuple[int, int]) -> int:
    """About the most memory that the default model takes for a slice, with some to spare."""
    return 100 * 2**20 + matrix[0] * matrix[1] * (3000 + 48 * echoes * (coils + 4))


@dataclass(frozen=True)
class SliceJob:
    """Calibrates and solves slices. `reconstruct` explains the options."""

    method: Method
    crop: float
    keep_echoes: bool
    device: str

    def __call__(self, data: SliceData) -> SliceResult:
        return self.together([data])[0]

    def together(self, slices: Sequence[SliceData]) -> list[SliceResult]:
        """Solves several slices. An unrolled model takes those of equal shape as one batch."""
        # Inference mode saves 4% of the time, but forbids autograd even where a part enables it.
        with nullcontext() if self.method.may_use_autograd else torch.inference_mode():
            return self._together(slices)

    def _together(self, slices: Sequence[SliceData]) -> list[SliceResult]:
        device, cut = choose_device(self.device), singular_value_cut_for(self.method.model)
        calibrated = [calibrate(data, self.crop, device, cut) for data in slices]
        if self.method.solves_in_box and self.crop > 0 and device == "cpu" and len(slices) == 1:
            calibrated = [with_box(calibrated[0], slices[0])]
        batches: dict[Hashable, list[int]] = defaultdict(list)
        for index, problem in enumerate(each.problem for each in calibrated):
            is_folded = problem.coil_sets is not None and len(problem.coil_sets) > 1
            is_alone = self.method.model is None or is_folded
            batches[index if is_alone else problem.kspace.shape].append(index)
        results = {}
        for batch in batches.values():
            problem = collate([calibrated[index].problem for index in batch])
            box = calibrated[batch[0]].box
            solution = self.method.solve(problem) if box is None else self._solve_in(box, problem)
            for row, index in enumerate(batch):
                results[index] = self._result(
                    solution.select(row), calibrated[index], slices[index]
                )
        return [results[index] for index in range(len(slices))]

    def _solve_in(self, box: Box, problem: Problem) -> Solution:
        assert problem.coil_sets is not None
        encoding, sets = BoxedSense(problem.encoding, box), box.cut(problem.coil_sets).contiguous()
        solution = self.method.solve(replace(problem, encoding=encoding, coil_sets=sets))
        images = replace(solution, explained=None)._mapped(box.padded)
        return replace(images, explained=solution.explained)

    def _result(self, solution: Solution, slice_: CalibratedSlice, data: SliceData) -> SliceResult:
        result = slice_result(solution, slice_.gain, data.noise, self.keep_echoes)
        result = self.method.mapping.complete(result, solution, slice_.gain, data.echo_times)
        return _with_misfit(result, slice_.problem, solution)


def _with_misfit(result: SliceResult, problem: Problem, solution: Solution) -> SliceResult:
    """With the measures of how far the solution is from the samples."""
    explained = solution.explained
    explained = problem.encoding.forward(solution.echoes) if explained is None else explained
    pairs = zip(explained[0], problem.kspace[0], strict=True)  # an echo at a time stays in cache
    squares = torch.stack([power(found - measured).sum(0) for found, measured in pairs])
    energies = _summed_power(problem.kspace[0].flatten(0, 1))
    mask = problem.encoding.mask[0]
    by_sample, noise = squares[mask], problem.noise[0] ** 2 * explained.shape[2]
    # The noise may be underestimated. It leaves the same in all samples, as a wrong model does not.
    floor = noise.maximum(by_sample.median())
    unexplained = float((by_sample.mean() - floor) * len(by_sample) / energies.sum())
    lines = {LINE_MISFIT: line_misfit(squares, energies, mask, floor, unexplained)}
    misfit = float(by_sample.mean() / noise) if noise > 0 else math.nan
    return replace(result, unexplained=unexplained, misfit=misfit, details=result.details | lines)


def _summed_power(samples: Tensor) -> Tensor:
    """`power(samples).sum(0)`, several times sooner for having no large temporaries."""
    parts = torch.view_as_real(samples.resolve_conj())
    total = torch.zeros_like(parts[0])
    for part in parts:
        total.addcmul_(part, part)
    return total[..., 0] + total[..., 1]
