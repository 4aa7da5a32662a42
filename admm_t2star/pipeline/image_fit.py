"""The regularised fit of echoes that were reconstructed elsewhere."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.scale import tissue_level
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.fitting.fit import fit_slice
from admm_t2star.fitting.floor_model import Decays, NoiseFloor
from admm_t2star.fitting.noise_floor import estimate_floor
from admm_t2star.fitting.weightings import WeightedDecays
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.executors import open_pool
from admm_t2star.pipeline.run import Progress
from admm_t2star.pipeline.volume import Volume
from admm_t2star.pipeline.worker import SliceResult, slice_result
from admm_t2star.solvers.weights import Weights

# The scale and the noise are taken from evenly spread slices with about this many voxels.
_SAMPLE_VOXELS = 2**20
_MANY_COILS = 32
_NO_UNCERTAINTY = (
    "there is no uncertainty map, as two echoes without air around them cannot tell noise from "
    "texture; give the images before masking"
)


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for `fit_images`.

    Attributes:
        weights: Of these, λ2 and λ3 are used.
        noise_floor: The mean magnitude of air in the images' units; by default it is estimated.
    """

    weights: Weights
    noise_floor: float | None = None

    def __post_init__(self) -> None:
        _check_floor(self.noise_floor)

    def apply(self, images: EchoImages, progress: Progress | None = None) -> Maps:
        return fit_images(images, self.weights, progress, self.noise_floor)

    def changes(self) -> dict[str, float]:
        """The options that differ from their defaults, which stay the same when one is added."""
        values = {**asdict(self.weights), "noise_floor": self.noise_floor}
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
        index, sizes, phase = item
        lambdas = (self.weights.lambda2, self.weights.lambda3)
        seed = index if self.knows_noise else None
        solution, s0 = fit_slice(
            sizes, phase, self.echo_times, self.noise, *lambdas, seed, self.model
        )
        # Signal is told from air by three times this: the floor and three deviations above it.
        noise = self.noise.level / 3 + self.noise.variance**0.5
        result = slice_result(solution, sizes[0, 0].ne(0).float(), noise, keep_echoes=False)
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
    shape = images.magnitude.shape[1:]
    axis = min((2, 1, 0), key=shape.__getitem__)
    magnitude = np.moveaxis(images.magnitude, axis + 1, 0)
    trains = (images, *images.other_weightings)
    phase = None if images.phase is None else np.moveaxis(images.phase, axis + 1, 0)
    times = torch.tensor(images.echo_times, dtype=torch.float32)

    sample = _sample(magnitude)
    scale = tissue_level(sample[:, 0][sample[:, 0] > 0])
    noise, source = estimate_floor(sample.div_(scale), times, images.combined)
    knows_noise = len(times) > 2 or source == "air"
    if noise_floor is not None:
        if noise_floor >= scale:
            raise InputError(
                f"--noise-floor is {noise_floor:g}, but tissue is only about {scale:.3g}; give the "
                "mean magnitude of air in the units of the images"
            )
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
        sizes = [np.moveaxis(train.magnitude, axis + 1, 0)[index] for train in trains]
        # A voxel that is masked in one weighting is left out of all.
        measured = np.all([echoes.any(0) for echoes in sizes], 0)
        return (
            index,
            torch.tensor((np.concatenate(sizes) * measured)[None]).contiguous() / scale,
            angles,
        )

    matrix = (magnitude.shape[2], magnitude.shape[3])
    x, y, z = np.linalg.norm(images.affine[:3, :3], axis=0).tolist()
    geometry = Geometry(
        axes=((0, 1, 2), (1, 0, 2), (1, 2, 0))[axis],
        affine=images.affine if images.space else None,
        voxel_size=(x, y, z) if images.space or (x, y, z) != (1, 1, 1) else None,
    )
    # Tissue must be above twice this.
    faintest = noise.level / 2 + 1.5 * noise.variance**0.5
    volume = Volume(len(magnitude), matrix, geometry, images.echo_times, scale, noise=faintest)
    progress.start(len(magnitude), 0)
    with open_pool(None, len(magnitude), "cpu") as pool:
        for index, result in pool.run(job, ((i, item(i)) for i in range(len(magnitude)))):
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
        "RelativeNoise": (2 * noise.variance) ** 0.5,
        "NoiseFloor": noise.level * scale,
        "NoiseFloorSource": source,
        "InputFiles": list(images.sources),
    }
    if images.combined > 1:
        provenance["CombinedImages"] = images.combined
    if s0_by_weighting:
        provenance["Weightings"] = {each.weighting: each.echo_times.tolist() for each in trains}
    doubts = _floor_warnings(noise, source, scale, sample)
    maps = volume.maps([*images.warnings, *doubts], provenance)
    notes = (*images.notes, *(maps.notes if knows_noise else [_NO_UNCERTAINTY]))
    return replace(maps, notes=notes, s0_by_weighting=s0_by_weighting)


def _check_floor(level: float | None) -> None:
    if level is not None and not 0 <= level < math.inf:
        raise InputError(f"--noise-floor is {level}; give the mean magnitude of air, or 0")


def _sample(magnitude: np.ndarray) -> Tensor:
    filled = np.flatnonzero([echoes[0].any() for echoes in magnitude])
    step = math.ceil(len(filled) / max(_SAMPLE_VOXELS // magnitude[0, 0].size, 1))
    return torch.from_numpy(np.ascontiguousarray(magnitude[filled[step // 2 :: step]]))


def _floor_warnings(noise: NoiseFloor, source: str, scale: float, sample: Tensor) -> list[str]:
    remedy = "if you know the mean magnitude of air, give it with --noise-floor"
    if source == "decays":
        return [
            "air does not show the tissue's noise floor, so it was estimated from the decays, as "
            f"{noise.level * scale:.3g}; {remedy}"
        ]
    last = float(sample[:, -1][sample[:, 0] > 0.5].median())
    would_matter = _MANY_COILS * noise.power > last**2 / 4
    if source == "one coil" and sample.shape[1] == 2 and would_matter:
        return [
            "neither air nor two echoes show the noise floor, so that of one coil is assumed and "
            f"a sum of squares reads too low an R2*; {remedy}"
        ]
    return []
