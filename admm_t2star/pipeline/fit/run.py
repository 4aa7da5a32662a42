"""The fit of echoes that were reconstructed elsewhere, under any signal model."""

from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.checks.noise_floor import check_floor
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps, with_findings
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.io.images.acquisition import at_frequency
from admm_t2star.io.images.read import EchoImages
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.maps.dephasing import Voxels, treat_dephasing
from admm_t2star.pipeline.maps.regions import RegionVoxels
from admm_t2star.pipeline.maps.volume import Volume
from admm_t2star.pipeline.models.images import ImageSlices
from admm_t2star.pipeline.models.magnitudes import fitted_magnitudes
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.progress import Progress


def fit_images(
    images: EchoImages,
    options: FitOptions,
    progress: Progress | None = None,
    *,
    labels: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    jobs: int | None = None,
) -> Maps:
    """Estimates the noise floor, lets the signal model fit the slices, and gathers their maps.

    Args:
        images, options, progress: The echoes, how to fit them, and what receives progress events.
        labels: Integers `(x, y, z)`, the regions whose decays are kept.
        mask, jobs: As for `ImageSlices`.
    """
    progress, findings = progress or Progress(), Findings(images.findings)
    frequency = chosen_frequency(images.frequency, options.field_strength, findings)
    slices = ImageSlices(replace(images, frequency=frequency), mask, jobs)
    mapping = options.mapping.for_scan(slices, None, findings)
    noise, source = mapping.estimate_floor(slices)
    if (level := options.noise_floor) is not None:
        if level >= slices.scale:
            raise InputError(
                f"--noise-floor is {level:g}, but tissue is only about {slices.scale:.3g}; give "
                "the mean magnitude of air in the units of the images"
            )
        noise, source = NoiseFloor.at_level(noise.variance, level / slices.scale), "given"

    progress.start(slices.slices, 0)
    fit = mapping.fit(slices, noise, options.weights, findings)
    check_floor(noise, source, slices.sample, slices.scale, findings)
    geometry = _geometry(slices)
    volume = _empty_volume(slices, geometry, fit.noise, mapping)
    regions = RegionVoxels(labels, geometry, slices.sample.shape[2:])
    for index, result in fit.results:
        if isinstance(result, BaseException):
            volume.failed[index] = str(result)
        else:
            volume.add(index, result)
            if labels is not None:
                regions.add(index, result.images | {"echoes": slices.magnitudes(index)})
        progress.advance()
    provenance = {
        **at_frequency(images.acquisition, frequency),
        **fit.provenance,
        **mapping.describe(),
        "RelativeNoise": (2 * fit.noise.variance) ** 0.5,
        "NoiseFloor": noise.level * slices.scale,
        "NoiseFloorSource": source,
        "InputFiles": list(images.sources),
        **({"CombinedImages": images.combined} if images.combined > 1 else {}),
        **({} if mask is None else {"MaskedVoxels": int(mask.size - np.count_nonzero(mask))}),
    }
    maps = fit.finish(volume.maps(provenance, findings))
    maps = regions.with_decays(maps, partial(fitted_magnitudes, mapping), slices.scale)
    voxels = Voxels.of(maps, images.acquisition, slices.axis)
    maps = treat_dephasing(maps, mapping.outputs, voxels, options.correct_dephasing, findings)
    if images.is_regularised:
        maps = replace(maps, uncertainty=None, fat_fraction_uncertainty=None)
        findings.withdraw("no-uncertainty")
        findings.note(
            "no-uncertainty",
            "there is no uncertainty map, as regularised echoes no longer show their error",
            "use the maps that `recon` wrote with them",
        )
    return with_findings(maps, findings)


def _geometry(slices: ImageSlices) -> Geometry:
    images = slices.images
    return Geometry(
        axes=((0, 1, 2), (1, 0, 2), (1, 2, 0))[slices.axis],
        affine=images.affine if images.space else None,
        voxel_size=slices.spacing if images.space or slices.spacing != (1, 1, 1) else None,
    )


def _empty_volume(
    slices: ImageSlices, geometry: Geometry, noise: NoiseFloor, mapping: SignalMapping
) -> Volume:
    return Volume(
        (slices.slices, *slices.sample.shape[2:]),
        geometry,
        slices.echo_times,
        slices.scale,
        noise.level / 2 + 1.5 * noise.variance**0.5,  # tissue must be above twice this
        mapping.outputs,
        mapping.checks,
    )
