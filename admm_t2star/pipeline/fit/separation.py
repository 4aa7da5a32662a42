"""Water and fat from echoes that were reconstructed elsewhere."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.data.findings import messages
from admm_t2star.data.maps import Maps
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.water_fat_floor import estimate_floor, without_excess_floor
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.fit.slices import ImageSlices, check_floor_level, floor_warnings
from admm_t2star.pipeline.maps.slice_result import slice_result
from admm_t2star.pipeline.models.water_fat_maps import (
    EXPECTATION,
    WaterFatOptions,
    slice_solution,
    with_messages,
    with_water_and_fat,
)
from admm_t2star.pipeline.recon.run import Progress
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.maps import WaterFatMaps
from admm_t2star.water_fat.spectrum import water_fat_model

# A typical residual, over the norm of the echoes, below which their order is beyond doubt.
_GOOD_FIT = 0.1


def separate_images(
    images: EchoImages,
    options: WaterFatOptions,
    progress: Progress | None = None,
    noise_floor: float | None = None,
) -> Maps:
    """Fit water, fat, R2* and the field to the whole volume at once.

    Args:
        images: With their imaging frequency. Of several weightings, the first is fitted.
        options: The spectrum of fat, and any sign of precession.
        progress: Hears of each slice as its maps are gathered.
        noise_floor: The mean magnitude of air in the images' units; by default it is estimated.
    """
    from admm_t2star.water_fat.volume import separate  # SciPy is slow to import

    frequency = round(imaging_frequency(frequency=images.frequency), 6)
    model = water_fat_model(images.echo_times, frequency, options.spectrum)
    has_phase, progress = images.phase is not None, progress or Progress()
    check_echo_times(model, has_phase)
    slices = ImageSlices.of(images)
    noise, source = estimate_floor(slices.sample, model, images.combined)
    if noise_floor is not None:
        check_floor_level(noise_floor, slices.scale)
        noise, source = NoiseFloor.at_level(noise.variance, noise_floor / slices.scale), "given"

    progress.start(len(slices), 0)
    echoes = images.magnitude / np.float32(slices.scale)
    if has_phase:
        echoes = images.complex_echoes(magnitude=without_excess_floor(echoes, noise))
    found = separate(echoes, model, slices.spacing, options.sign, noise)
    # Complex echoes have no floor left, and their residual shows the noise more surely.
    left = NoiseFloor(found.noise**2, 2 * found.noise**2) if has_phase else noise
    volume = slices.volume(left, EXPECTATION)
    for index in range(len(slices)):
        plane = slices.plane(index)
        own = torch.tensor(echoes[:, *plane][None])
        solution = slice_solution(found, own, plane)
        gain = torch.tensor(images.magnitude[0][plane] > 0).float()
        result = slice_result(solution, gain, slices.air_limit(left), keep_echoes=False)
        if not has_phase:
            del result.images["field_hz"]
        result = with_water_and_fat(
            result, solution, gain, model.times, options.spectrum, frequency
        )
        volume.add(index, replace(result, converged=None))
        progress.advance()

    provenance = {
        "EstimationAlgorithm": "water-fat fit" if has_phase else "water-fat fit of magnitudes",
        **options.describe(frequency),
        **_describe_precession(found, options),
        **slices.describe(noise, source),
        "RelativeNoise": (2 * left.variance) ** 0.5,
    }
    warnings = [*_input_warnings(images, found, options), *floor_warnings(noise, source, slices)]
    maps = replace(volume.maps(warnings, provenance), notes=images.notes)
    return with_messages(maps, found.warnings, found.notes)


def _describe_precession(found: WaterFatMaps, options: WaterFatOptions) -> dict[str, Any]:
    if found.precession is None:
        return {}
    removed = {"OddEvenPhaseRemoved": True} if found.precession.odd_even else {}
    return options.describe_sign(found.precession.sign, found.precession.certain) | removed


def _input_warnings(images: EchoImages, found: WaterFatMaps, options: WaterFatOptions) -> list[str]:
    # With water and fat opposed in the first echo, a later one may well be brighter.
    fits = found.signal.any() and np.median(found.residual[found.signal]) < _GOOD_FIT
    warnings = list(
        messages(f for f in images.findings if not (fits and f.code == "rising-signal"))
    )
    if images.other_weightings:
        warnings.append(
            f"water and fat were fitted to the weighting {images.weighting} alone, as each has a "
            "fat fraction of its own; choose another with --series"
        )
    if options.sign and images.phase is None:
        warnings.append("a fit of magnitudes has no use for --precession-sign")
    return warnings
