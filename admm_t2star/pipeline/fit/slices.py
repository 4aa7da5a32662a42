"""Echo images as a stack of slices in one scale, from which either signal model is fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.scale import tissue_level
from admm_t2star.checks.maps import Expectation
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.maps.volume import Volume

# The scale and the noise are taken from evenly spread slices with about this many voxels.
_SAMPLE_VOXELS = 2**20
_MANY_COILS = 32


@dataclass(frozen=True)
class ImageSlices:
    """The slices along the shortest axis.

    Attributes:
        images: As they were read.
        axis: That of the slices, among x, y and z.
        scale: The level of tissue in the first echo, in the images' units.
        sample: `(slice, echo, y, z)`, the magnitudes of some slices over `scale`.
    """

    images: EchoImages
    axis: int
    scale: float
    sample: Tensor

    @classmethod
    def of(cls, images: EchoImages) -> "ImageSlices":
        axis = min((2, 1, 0), key=images.magnitude.shape[1:].__getitem__)
        magnitude = np.moveaxis(images.magnitude, axis + 1, 0)
        filled = np.flatnonzero([echoes[0].any() for echoes in magnitude])
        step = math.ceil(len(filled) / max(_SAMPLE_VOXELS // magnitude[0, 0].size, 1))
        sample = torch.from_numpy(np.ascontiguousarray(magnitude[filled[step // 2 :: step]]))
        scale = tissue_level(sample[:, 0][sample[:, 0] > 0])
        return cls(images, axis, scale, sample.div_(scale))

    def __len__(self) -> int:
        return self.images.magnitude.shape[self.axis + 1]

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The size of a voxel along x, y and z; 1 along an axis whose size is not known."""
        x, y, z = (
            size or 1.0 for size in np.linalg.norm(self.images.affine[:3, :3], axis=0).tolist()
        )
        return x, y, z

    def plane(self, index: int) -> tuple[Any, ...]:
        """The index that takes a slice from `(x, y, z)`."""
        return (*[slice(None)] * self.axis, index)

    def volume(self, noise: NoiseFloor, expectation: Expectation) -> Volume:
        """An empty one, to gather the solved slices in."""
        images, shape = self.images, self.images.magnitude.shape[1:]
        rows, columns = (size for axis, size in enumerate(shape) if axis != self.axis)
        geometry = Geometry(
            axes=((0, 1, 2), (1, 0, 2), (1, 2, 0))[self.axis],
            affine=images.affine if images.space else None,
            voxel_size=self.spacing if images.space or self.spacing != (1, 1, 1) else None,
        )
        # Tissue must be above twice this.
        faintest = noise.level / 2 + 1.5 * noise.variance**0.5
        return Volume(
            len(self),
            (rows, columns),
            geometry,
            images.echo_times,
            self.scale,
            noise=faintest,
            expectation=expectation,
        )

    @staticmethod
    def air_limit(noise: NoiseFloor) -> float:
        """Signal is told from air by three times this: the floor and three deviations above it."""
        return noise.level / 3 + noise.variance**0.5

    def describe(self, noise: NoiseFloor, source: str) -> dict[str, Any]:
        """The sidecars' record of the input, and of its noise floor and that floor's `source`."""
        return {
            "RelativeNoise": (2 * noise.variance) ** 0.5,
            "NoiseFloor": noise.level * self.scale,
            "NoiseFloorSource": source,
            "InputFiles": list(self.images.sources),
            **({"CombinedImages": self.images.combined} if self.images.combined > 1 else {}),
        }


def check_floor_level(level: float, scale: float) -> None:
    """Refuse a given noise floor that is above the `scale` of tissue."""
    if level >= scale:
        raise InputError(
            f"--noise-floor is {level:g}, but tissue is only about {scale:.3g}; give the "
            "mean magnitude of air in the units of the images"
        )


def floor_warnings(noise: NoiseFloor, source: str, slices: ImageSlices) -> list[str]:
    """The doubts about a noise floor from this `source`."""
    remedy, sample = (
        "if you know the mean magnitude of air, give it with --noise-floor",
        slices.sample,
    )
    if source == "decays":
        return [
            "air does not show the tissue's noise floor, so it was estimated from the decays, as "
            f"{noise.level * slices.scale:.3g}; {remedy}"
        ]
    last = float(sample[:, -1][sample[:, 0] > 0.5].median())
    would_matter = _MANY_COILS * noise.power > last**2 / 4
    if source == "one coil" and sample.shape[1] == 2 and would_matter:
        return [
            "neither air nor two echoes show the noise floor, so that of one coil is assumed and "
            f"a sum of squares reads too low an R2*; {remedy}"
        ]
    return []
