"""The fit of echoes that were reconstructed elsewhere, under any signal model."""

from dataclasses import replace

from admm_t2star.checks.noise_floor import check_floor
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps, with_findings
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.io.images.read import EchoImages
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.maps.volume import Volume
from admm_t2star.pipeline.models.images import ImageSlices
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.progress import Progress


def fit_images(images: EchoImages, options: FitOptions, progress: Progress | None = None) -> Maps:
    """Estimates the noise floor, lets the signal model fit the slices, and gathers their maps."""
    progress, findings = progress or Progress(), Findings(images.findings)
    frequency = chosen_frequency(images.frequency, options.field_strength, findings)
    slices = ImageSlices(replace(images, frequency=frequency))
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
    volume = _empty_volume(slices, fit.noise, mapping)
    for index, result in fit.results:
        if isinstance(result, BaseException):
            volume.failed[index] = str(result)
        else:
            volume.add(index, result)
        progress.advance()
    provenance = {
        **fit.provenance,
        **mapping.describe(),
        "RelativeNoise": (2 * fit.noise.variance) ** 0.5,
        "NoiseFloor": noise.level * slices.scale,
        "NoiseFloorSource": source,
        "InputFiles": list(images.sources),
        **({"CombinedImages": images.combined} if images.combined > 1 else {}),
    }
    return with_findings(fit.finish(volume.maps(provenance, findings)), findings)


def _empty_volume(slices: ImageSlices, noise: NoiseFloor, mapping: SignalMapping) -> Volume:
    images = slices.images
    geometry = Geometry(
        axes=((0, 1, 2), (1, 0, 2), (1, 2, 0))[slices.axis],
        affine=images.affine if images.space else None,
        voxel_size=slices.spacing if images.space or slices.spacing != (1, 1, 1) else None,
    )
    return Volume(
        (slices.slices, *slices.sample.shape[2:]),
        geometry,
        images.echo_times,
        slices.scale,
        noise.level / 2 + 1.5 * noise.variance**0.5,  # tissue must be above twice this
        mapping.outputs,
        mapping.checks,
    )
