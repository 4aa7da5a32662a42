"""What a signal model's fit of echo images is given, and what it returns."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.scale import tissue_level
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.io.images.read import EchoImages
from admm_t2star.parallel.executors import open_pool
from admm_t2star.pipeline.maps.slice_result import SliceResult, slice_result
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.weights import Weights

# The scale and the noise are taken from evenly spread slices with about this many voxels.
_SAMPLE_VOXELS = 2**20


@dataclass(frozen=True)
class ImageFit:
    """A fit that has begun.

    Attributes:
        results: Each slice's index with its result, or with the exception that it raised.
        noise: The noise of the echoes that were fitted.
        provenance: How they were fitted, for the sidecars.
        finish: The steps and checks that need the gathered maps.
    """

    results: Iterable[tuple[int, SliceResult | BaseException]]
    noise: NoiseFloor
    provenance: dict[str, Any]
    finish: Callable[[Maps], Maps] = lambda maps: maps


@dataclass(frozen=True)
class ImageSlice:
    """One slice, as it is sent to a worker.

    Attributes:
        index: Its place among the slices.
        magnitudes: `(1, echo, y, z)`, about 1 in tissue and 0 where the images are masked.
        phase: `(1, echo, y, z)` radians, or None.
    """

    index: int
    magnitudes: Tensor
    phase: Tensor | None

    @property
    def gain(self) -> Tensor:
        """`(y, z)`: 1 where there is an image, and 0 where it is masked."""
        return self.magnitudes[0, 0].ne(0).float()

    def result(self, solution: Solution, noise: NoiseFloor) -> SliceResult:
        """The maps that every model has. Without phase, there is no field map."""
        # Signal is told from air by three times this: the floor and three deviations above it.
        result = slice_result(solution, self.gain, noise.level / 3 + noise.variance**0.5, False)
        if self.phase is None:
            del result.images["field_hz"]
        return replace(result, converged=None)


class ImageSlices:
    """Echo images as a stack of slices along their shortest axis, in one scale.

    Args:
        images: The echoes.
        mask: Bool `(x, y, z)`, the voxels to fit. The noise is still taken from all of them.
        jobs: How many slices are fitted at once; by default one per core.

    Attributes:
        images: As they were read. Their `echo_times` and `frequency` are attributes here too.
        axis: Which of x, y and z the slices are stacked along.
        slices: How many there are.
        scale: The level of tissue in the first echo, in the images' units.
        sample: `(slice, echo, y, z)`, the magnitudes of some slices over `scale`.
        spacing: The size of a voxel along x, y and z; 1 along an axis whose size is not known.
    """

    def __init__(
        self, images: EchoImages, mask: np.ndarray | None = None, jobs: int | None = None
    ) -> None:
        self._mask, self._jobs = mask, jobs
        self.images, self.echo_times, self.frequency = images, images.echo_times, images.frequency
        self.axis = min((2, 1, 0), key=images.magnitude.shape[1:].__getitem__)
        magnitude = self._by_slice(images.magnitude)
        filled = np.flatnonzero([echoes[0].any() for echoes in magnitude])
        step = math.ceil(len(filled) / max(_SAMPLE_VOXELS // magnitude[0, 0].size, 1))
        sample = torch.from_numpy(np.ascontiguousarray(magnitude[filled[step // 2 :: step]]))
        self.slices, self.scale = len(magnitude), tissue_level(sample[:, 0][sample[:, 0] > 0])
        self.sample = sample.div_(self.scale)
        x, y, z = np.linalg.norm(images.affine[:3, :3], axis=0).tolist()
        self.spacing = (x or 1.0, y or 1.0, z or 1.0)

    def items(self, trains: Sequence[EchoImages]) -> Iterator[ImageSlice]:
        """Each slice, with the echoes of these weightings in a row, and the first one's phase."""
        phase = self.images.phase
        for index in range(self.slices):
            magnitudes = [self._by_slice(train.magnitude)[index] for train in trains]
            # A voxel that is masked in one weighting is left out of all.
            measured = np.all([echoes.any(0) for echoes in magnitudes], 0)
            if self._mask is not None:
                measured &= self._mask.take(index, self.axis)
            joined = torch.tensor((np.concatenate(magnitudes) * measured)[None]).contiguous()
            angles = None if phase is None else self._by_slice(phase)[index, None].copy()
            yield ImageSlice(
                index, joined / self.scale, None if angles is None else torch.from_numpy(angles)
            )

    def magnitudes(self, index: int) -> np.ndarray:
        """`(echo, y, z)`, those of one slice over `scale`."""
        return self._by_slice(self.images.magnitude)[index] / np.float32(self.scale)

    def masked(self) -> np.ndarray:
        """The magnitudes `(echo, x, y, z)`, with 0 in the voxels that are not to be fitted."""
        return self.images.magnitude if self._mask is None else self.images.magnitude * self._mask

    def fitted(
        self, job: Callable[[ImageSlice], SliceResult], trains: Sequence[EchoImages]
    ) -> Iterator[tuple[int, SliceResult | BaseException]]:
        """Runs the job on each of `items` on this machine's cores, for `ImageFit.results`."""
        echoes, voxels = sum(len(train.magnitude) for train in trains), self.sample[0, 0].numel()
        memory = 100 * 2**20 + voxels * (3000 + 200 * echoes)  # about the most that a slice takes
        with open_pool(None, self.slices, "cpu", self._jobs, memory) as pool:
            yield from pool.run(job, enumerate(self.items(trains)))

    def warn_of_unused(self, subject: str, weights: Weights, findings: Findings) -> None:
        """For a fit of this `subject` that has no wavelet prior, and takes only one weighting."""
        if weights != Weights():
            evidence = f"the fit of {subject} has no use for --lambda2, --lambda3"
            findings.warn("unused-option", evidence)
        if self.images.other_weightings:
            findings.warn(
                "one-weighting-fitted",
                f"{subject} were fitted to the weighting {self.images.weighting} alone, as each "
                "has maps of its own",
                "choose another with --series",
            )

    def _by_slice(self, echoes: np.ndarray) -> np.ndarray:
        return np.moveaxis(echoes, self.axis + 1, 0)
