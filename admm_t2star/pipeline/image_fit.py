"""The regularised fit of echoes that were reconstructed elsewhere."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.scale import tissue_level
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Geometry
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.executors import open_pool
from admm_t2star.pipeline.run import Progress
from admm_t2star.pipeline.volume import Volume
from admm_t2star.pipeline.worker import SliceResult, slice_result
from admm_t2star.solvers.admm import Weights
from admm_t2star.solvers.convergence import Stopping
from admm_t2star.solvers.exact import regularised_fit
from admm_t2star.solvers.steps.decay import solution_from

# The change per iteration is mostly in air; at this one, R2* in tissue has settled to about 0.1%.
_STOPPING = Stopping(tolerance=1e-3)


@dataclass(frozen=True)
class _FitJob:
    echo_times: Tensor
    noise: Tensor
    weights: Weights
    has_phase: bool

    def __call__(self, echoes: Tensor) -> SliceResult:
        maps = regularised_fit(echoes[None], self.echo_times, self.noise, self.weights, _STOPPING)
        solution = solution_from(maps, echoes[None], self.echo_times)
        result = slice_result(
            solution, echoes[0].ne(0).float(), float(self.noise), keep_echoes=False
        )
        if not self.has_phase:
            del result.images["field_hz"]
        return result


def fit_images(images: EchoImages, weights: Weights, progress: Progress | None = None) -> Maps:
    """Fit slice by slice along the shortest axis, under one scale for the whole volume."""
    progress = progress or Progress()
    shape = images.magnitude.shape[1:]
    axis = min((2, 1, 0), key=shape.__getitem__)
    magnitude = torch.tensor(images.magnitude).movedim(axis + 1, 0)
    scale = tissue_level(magnitude[:, 0])
    noise = _noise_level(magnitude[:, -1], magnitude[:, 0] > scale / 2) / scale
    times = torch.tensor(images.echo_times, dtype=torch.float32)
    job = _FitJob(times, torch.tensor([noise]), weights, images.phase is not None)

    def echoes(index: int) -> Tensor:
        size = (magnitude[index] / scale).contiguous()
        if images.phase is None:
            return size.to(torch.complex64)
        return torch.polar(size, torch.tensor(images.phase.take(index, axis + 1)))

    matrix = (magnitude.shape[2], magnitude.shape[3])
    x, y, z = np.linalg.norm(images.affine[:3, :3], axis=0).tolist()
    geometry = Geometry(
        axes=((0, 1, 2), (1, 0, 2), (1, 2, 0))[axis],
        affine=images.affine if images.space else None,
        voxel_size=(x, y, z) if images.space or (x, y, z) != (1, 1, 1) else None,
    )
    volume = Volume(len(magnitude), matrix, geometry, images.echo_times, scale)
    progress.start(len(magnitude), 0)
    with open_pool(None, len(magnitude), "cpu") as pool:
        for index, result in pool.run(job, ((i, echoes(i)) for i in range(len(magnitude)))):
            if isinstance(result, BaseException):
                volume.failed[index] = str(result)
            else:
                volume.add(index, result)
            progress.advance()
    provenance = {
        "EstimationAlgorithm": "regularised fit",
        "Weights": {"lambda2": weights.lambda2, "lambda3": weights.lambda3},
        "RelativeNoise": noise,
    }
    return volume.maps(list(images.warnings), provenance)


def _noise_level(last_echo: Tensor, tissue: Tensor) -> float:
    """Of complex noise, from the median diagonal difference in tissue, which edges do not move."""
    differences = last_echo.diff(dim=-1).diff(dim=-2)[tissue[:, 1:, 1:]].abs() / 2
    return float(differences.median()) / 0.6745 * 2**0.5 if len(differences) else 0.0
