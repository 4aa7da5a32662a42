"""The regularised fit of echoes that were reconstructed elsewhere."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.fat import ENOUGH_MAGNITUDES, TissueSample, sample_tissue
from admm_t2star.checks.maps import Expectation
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.errors import InputError
from admm_t2star.fitting.fit import fit_slice
from admm_t2star.fitting.floor_model import Decays, NoiseFloor
from admm_t2star.fitting.noise_floor import estimate_floor
from admm_t2star.fitting.weightings import WeightedDecays
from admm_t2star.io.images.read import EchoImages
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.parallel.executors import open_pool
from admm_t2star.pipeline.fit.separation import separate_images
from admm_t2star.pipeline.fit.slices import ImageSlices, check_floor_level, floor_warnings
from admm_t2star.pipeline.maps.field import (
    remapped_field,
    with_odd_even_note,
    with_unwrapped_field,
)
from admm_t2star.pipeline.maps.slice_result import SliceResult, slice_result
from admm_t2star.pipeline.models.exponential import with_fat_check
from admm_t2star.pipeline.models.water_fat_maps import WaterFatOptions
from admm_t2star.pipeline.recon.run import Progress
from admm_t2star.solvers.weights import Weights

_NO_UNCERTAINTY = (
    "there is no uncertainty map, as two echoes without air around them cannot tell noise from "
    "texture; give the images before masking"
)


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for a fit of images.

    Attributes:
        weights: Of these, λ2 and λ3 are used.
        noise_floor: The mean magnitude of air in the images' units; by default it is estimated.
        field_strength: Tesla, in place of what the sidecars say.
        water_fat: The choices for a fit of water and fat; None for one exponential.
    """

    weights: Weights
    noise_floor: float | None = None
    field_strength: float | None = None
    water_fat: WaterFatOptions | None = None

    def __post_init__(self) -> None:
        _check_floor(self.noise_floor)

    def apply(self, images: EchoImages, progress: Progress | None = None) -> Maps:
        """The maps under the chosen signal model."""
        findings = Findings(images.findings)
        frequency = chosen_frequency(images.frequency, self.field_strength, findings)
        if self.water_fat is not None and self.weights != Weights():
            findings.warn("option", "the fit of water and fat has no use for --lambda2, --lambda3")
        images = replace(images, frequency=frequency, findings=tuple(findings))
        if self.water_fat is not None:
            return separate_images(images, self.water_fat, progress, self.noise_floor)
        return fit_images(images, self.weights, progress, self.noise_floor)

    def changes(self) -> dict[str, Any]:
        """The options that differ from their defaults, which stay the same when one is added."""
        values = {
            **asdict(self.weights),
            "noise_floor": self.noise_floor,
            "field_strength": self.field_strength,
            "signal": self.water_fat and self.water_fat.describe(),
        }
        usual = asdict(Weights())
        return {name: value for name, value in values.items() if value != usual.get(name)}


@dataclass(frozen=True)
class _FitJob:
    echo_times: Tensor
    noise: NoiseFloor
    weights: Weights
    knows_noise: bool
    model: Callable[..., Decays]

    def __call__(self, item: tuple[int, Tensor, Tensor | None]) -> tuple[SliceResult, np.ndarray]:
        """The slice's result, and the S0 `(weighting, y, z)` of each of its echo trains."""
        index, magnitudes, phase = item
        lambdas = (self.weights.lambda2, self.weights.lambda3)
        seed = index if self.knows_noise else None
        solution, s0 = fit_slice(
            magnitudes, phase, self.echo_times, self.noise, *lambdas, seed, self.model
        )
        noise = ImageSlices.air_limit(self.noise)
        result = slice_result(solution, magnitudes[0, 0].ne(0).float(), noise, keep_echoes=False)
        if phase is None:
            del result.images["field_hz"]
        # Where the first S0 is not extrapolated, as in air, the others are not either.
        shares = (s0[0] / solution.s0).numpy()
        return result, shares * result.images["s0"]


def fit_images(
    images: EchoImages,
    weights: Weights,
    progress: Progress | None = None,
    noise_floor: float | None = None,
) -> Maps:
    """Fit slice by slice along the shortest axis, under one scale for the whole volume.

    `noise_floor` is the mean magnitude of air in the images' units; by default it is estimated.
    """
    _check_floor(noise_floor)
    progress = progress or Progress()
    slices = ImageSlices.of(images)
    shape, axis, scale = images.magnitude.shape[1:], slices.axis, slices.scale
    trains = (images, *images.other_weightings)
    phase = None if images.phase is None else np.moveaxis(images.phase, axis + 1, 0)
    times = torch.tensor(images.echo_times, dtype=torch.float32)

    noise, source = estimate_floor(slices.sample, times, images.combined)
    knows_noise = len(times) > 2 or source == "air"
    if noise_floor is not None:
        check_floor_level(noise_floor, scale)
        noise, source = NoiseFloor.at_level(noise.variance, noise_floor / scale), "given"
    lengths = tuple(len(train.echo_times) for train in trains)
    model = partial(WeightedDecays, trains=lengths) if images.other_weightings else Decays
    every_time = torch.tensor(np.concatenate([train.echo_times for train in trains])).float()
    job = _FitJob(every_time, noise, weights, knows_noise, model)
    s0_by_weighting = {
        train.weighting: np.zeros(shape, np.float32) for train in trains if train.weighting
    }

    def item(index: int) -> tuple[int, Tensor, Tensor | None]:
        angles = None if phase is None else torch.tensor(phase[index][None]).contiguous()
        magnitudes = [np.moveaxis(train.magnitude, axis + 1, 0)[index] for train in trains]
        # A voxel that is masked in one weighting is left out of all.
        measured = np.all([echoes.any(0) for echoes in magnitudes], 0)
        return (
            index,
            torch.tensor((np.concatenate(magnitudes) * measured)[None]).contiguous() / scale,
            angles,
        )

    volume = slices.volume(noise, Expectation())
    progress.start(len(slices), 0)
    with open_pool(None, len(slices), "cpu") as pool:
        for index, result in pool.run(job, ((i, item(i)) for i in range(len(slices)))):
            if isinstance(result, BaseException):
                volume.failed[index] = str(result)
            else:
                volume.add(index, result[0])
                for s0, found in zip(s0_by_weighting.values(), result[1], strict=False):
                    np.moveaxis(s0, axis, 0)[index] = found * scale
            progress.advance()
    provenance: dict[str, Any] = {
        "EstimationAlgorithm": "regularised fit",
        "Weights": {"lambda2": weights.lambda2, "lambda3": weights.lambda3},
        **slices.describe(noise, source),
    }
    if s0_by_weighting:
        provenance["Weightings"] = {each.weighting: each.echo_times.tolist() for each in trains}
    doubts = floor_warnings(noise, source, slices)
    maps = volume.maps([*images.warnings, *doubts], provenance)
    notes = (*images.notes, *(maps.notes if knows_noise else [_NO_UNCERTAINTY]))
    maps = _with_finished_field(replace(maps, notes=notes, s0_by_weighting=s0_by_weighting), slices)
    return with_fat_check(maps, [_tissue_sample(images)], images.frequency)


def _check_floor(level: float | None) -> None:
    if level is not None and not 0 <= level < math.inf:
        raise InputError(f"--noise-floor is {level}; give the mean magnitude of air, or 0")


def _with_finished_field(maps: Maps, slices: ImageSlices) -> Maps:
    if maps.field_hz is None or maps.tissue is None:
        return maps
    echoes_at, times = slices.images.complex_echoes, maps.echo_times
    field, odd_even = remapped_field(maps.field_hz, maps.tissue, echoes_at, times, slices.spacing)
    if field is maps.field_hz:
        return with_unwrapped_field(maps)
    return with_odd_even_note(replace(maps, field_hz=field * maps.support), odd_even is not None)


def _tissue_sample(images: EchoImages) -> TissueSample:
    if images.phase is None or len(images.echo_times) >= ENOUGH_MAGNITUDES:
        return sample_tissue(images.magnitude)
    return sample_tissue(images.magnitude, phase=images.phase)
