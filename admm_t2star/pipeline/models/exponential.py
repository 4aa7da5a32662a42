"""The default signal model, under which the pipeline checks that the scan holds no fat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from admm_t2star.checks.fat import TissueSample, detect_fat, sample_tissue
from admm_t2star.checks.maps import Expectation
from admm_t2star.data.maps import Maps
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.models.mapping import Treatment, with_slice_field
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.mono_exponential import MonoExponential

# The voxels that are sampled for fat: in all, and at least in each slice.
_SAMPLED, _FEWEST_SAMPLED = 600, 20


@dataclass(frozen=True)
class ExponentialTreatment(Treatment):
    """The steps around a solver of one exponential.

    Attributes:
        frequency: The imaging frequency in MHz, if it is known.
        slices: How many the scan has.
    """

    signal: SignalModel = field(default_factory=MonoExponential)
    frequency: float | None = None
    slices: int = 1

    @property
    def expectation(self) -> Expectation:
        return Expectation()

    def describe(self) -> dict[str, Any]:
        return {}

    def reference(self, problem: Problem) -> Solution:
        return solve_reference(problem)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        count = min(max(2 * _SAMPLED // self.slices, _FEWEST_SAMPLED), _SAMPLED)
        sample = sample_tissue(solution.echoes[0].numpy(force=True), count)
        parts = (sample.echoes.real, sample.echoes.imag, sample.inner, sample.weight)
        result = replace(result, findings={"tissue_sample": [part.tolist() for part in parts]})
        return with_slice_field(result, solution, gain, echo_times)

    def finish(self, maps: Maps, slices: Mapping[int, SliceResult], axis: int) -> Maps:
        # Slices that an earlier release finished have no sample.
        stored = (slices[index].findings.get("tissue_sample") for index in sorted(slices))
        samples = [
            TissueSample(np.array(real) + 1j * np.array(imag), np.array(inner), np.array(weight))
            for real, imag, inner, weight in filter(None, stored)
            if inner
        ]
        return with_fat_check(super().finish(maps, slices, axis), samples, self.frequency)


def with_fat_check(maps: Maps, samples: Sequence[TissueSample], frequency: float | None) -> Maps:
    """The maps, with a warning or a note if the sampled tissue fits water and fat far better."""
    evidence = detect_fat(samples, maps.echo_times, frequency)
    return replace(
        maps,
        warnings=(*maps.warnings, *filter(None, [evidence.warning])),
        notes=(*maps.notes, *filter(None, [evidence.note])),
    )
