"""One exponential, the default signal model. Under it, the scan is checked for fat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.decays import check_decays
from admm_t2star.checks.fat import ENOUGH_MAGNITUDES, TissueSample, sample_tissue
from admm_t2star.checks.maps import GENERAL, fast_organ, poor_fit, rising_echo
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import WEIGHTING, ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.fitting.fit import fit_slice
from admm_t2star.fitting.floor_model import Decays, NoiseFloor
from admm_t2star.fitting.noise_floor import estimate_floor
from admm_t2star.fitting.weightings import WeightedDecays
from admm_t2star.pipeline.maps.field import with_field_of_images, with_slice_field
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.models.images import ImageFit, ImageSlice, ImageSlices
from admm_t2star.pipeline.models.mapping import SignalMapping, SolvedSlices
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.weights import Weights

# The voxels that are sampled for fat: in all, and at least in each slice.
_SAMPLED, _FEWEST_SAMPLED = 600, 20


@dataclass(frozen=True)
class ExponentialMapping(SignalMapping):
    """R2*, S0 and the field.

    Attributes:
        slices: How many the scan has, among which the voxels to check for fat are shared out.
    """

    slices: int = 1

    signal_class = MonoExponential
    outputs = ModelOutputs()
    checks = (poor_fit, rising_echo, *GENERAL, fast_organ)
    refused_methods = ()

    @classmethod
    def accepts(cls, signal: SignalModel) -> bool:
        return type(signal) is MonoExponential  # a subclass may decay otherwise

    def for_scan(
        self, scan: Scan | ImageSlices, stored: SignalModel | None, findings: Findings
    ) -> Self:
        return replace(self, slices=scan.slices)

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
        result = replace(result, details={"tissue_sample": [part.tolist() for part in parts]})
        return with_slice_field(result, solution, gain, echo_times)

    def finish(self, maps: Maps, slices: SolvedSlices, findings: Findings) -> Maps:
        maps = super().finish(maps, slices, findings)
        # Slices that an earlier release finished have no sample.
        stored = (each.details.get("tissue_sample") for _, each in sorted(slices.results.items()))
        samples = [
            TissueSample(np.array(real) + 1j * np.array(imag), np.array(inner), np.array(weight))
            for real, imag, inner, weight in filter(None, stored)
            if inner
        ]
        check_decays(samples, maps.echo_times, slices.scan.frequency, findings)
        return maps

    def estimate_floor(self, slices: ImageSlices) -> tuple[NoiseFloor, str]:
        times = torch.tensor(slices.echo_times, dtype=torch.float32)
        return estimate_floor(slices.sample, times, slices.images.combined)

    def fit(
        self, slices: ImageSlices, noise: NoiseFloor, weights: Weights, findings: Findings
    ) -> ImageFit:
        images, trains = slices.images, (slices.images, *slices.images.other_weightings)
        knows_noise = len(images.echo_times) > 2 or self.estimate_floor(slices)[1] == "air"
        if not knows_noise:
            findings.note(
                "no-uncertainty",
                "there is no uncertainty map, as two echoes without air around them cannot tell "
                "noise from texture",
                "give the images before masking",
            )
        lengths = tuple(len(train.echo_times) for train in trains)
        model = partial(WeightedDecays, trains=lengths) if images.other_weightings else Decays
        times = torch.tensor(np.concatenate([train.echo_times for train in trains])).float()
        weightings = {each.weighting: each.echo_times.tolist() for each in trains if each.weighting}
        job = _FitJob(times, noise, weights, knows_noise, model, tuple(weightings))
        provenance = {
            "EstimationAlgorithm": "regularised fit",
            "Weights": {"lambda2": weights.lambda2, "lambda3": weights.lambda3},
            **({"Weightings": weightings} if weightings else {}),
        }

        def finish(maps: Maps) -> Maps:
            maps = with_field_of_images(maps, images.complex_echoes, slices.spacing, findings)
            phase = images.phase if len(images.echo_times) < ENOUGH_MAGNITUDES else None
            sample = sample_tissue(slices.masked(), phase=phase)
            check_decays([sample], maps.echo_times, images.frequency, findings)
            return maps

        return ImageFit(slices.fitted(job, trains), noise, provenance, finish)


@dataclass(frozen=True)
class _FitJob:
    """The regularised fit of one slice of images."""

    echo_times: Tensor
    noise: NoiseFloor
    weights: Weights
    knows_noise: bool
    model: Callable[..., Decays]
    weightings: tuple[str, ...]

    def __call__(self, item: ImageSlice) -> SliceResult:
        lambdas = (self.weights.lambda2, self.weights.lambda3)
        seed = item.index if self.knows_noise else None
        solution, s0 = fit_slice(
            item.magnitudes, item.phase, self.echo_times, self.noise, *lambdas, seed, self.model
        )
        result = item.result(solution, self.noise)
        # Where the first S0 is not extrapolated, as in air, the others are not either.
        for label, share in zip(self.weightings, (s0[0] / solution.s0).numpy(), strict=False):
            result.images[WEIGHTING + label] = share * result.images["s0"]
        return result
