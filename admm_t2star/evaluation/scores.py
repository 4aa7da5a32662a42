"""Measures of a map against its reference. All but `ssim` take the voxels that are scored."""

import math
from statistics import NormalDist

import numpy as np
import torch

from admm_t2star.kernels.modes import without_autocast

# In standard deviations of a normal error: the half-width of a 90% interval, and its mean size.
_HALF_WIDTH, _MEAN_SIZE = NormalDist().inv_cdf(0.95), math.sqrt(2 / math.pi)


def relative_error(estimate: np.ndarray, reference: np.ndarray) -> float:
    """The paper's measure: the mean of |estimate − reference| / reference."""
    return float(np.mean(np.abs(estimate / reference - 1)))


def nrmse(estimate: np.ndarray, reference: np.ndarray) -> float:
    """‖estimate − reference‖ / ‖reference‖, as in MRI. torchmetrics has only other norms."""
    return float(np.linalg.norm(estimate - reference) / np.linalg.norm(reference))


def ssim(estimate: np.ndarray, reference: np.ndarray, region: np.ndarray) -> float:
    """The mean structural similarity in the `region` of `(slice, y, z)` maps, zeroed outside it.

    The data range is the reference's 99th percentile there, as one wild voxel would flatter a map.
    """
    from torchmetrics.functional.image import structural_similarity_index_measure  # slow to import

    # In double precision, torch's convolution takes ten times the time and 5 kB a voxel.
    found, wanted = (torch.tensor(np.where(region, x, 0)).float() for x in (estimate, reference))
    reach = float(np.percentile(reference[region], 99))
    with without_autocast(found):
        _, local = structural_similarity_index_measure(
            found[:, None], wanted[:, None], data_range=reach, return_full_image=True
        )
    return float(local[:, 0].numpy()[region].mean())


def relative_bias(estimate: np.ndarray, reference: np.ndarray) -> float:
    return float(estimate.mean() / reference.mean() - 1)


def coverage(estimate: np.ndarray, reference: np.ndarray, uncertainty: np.ndarray) -> float:
    """The share of voxels whose interval holds the reference."""
    return float(np.mean(np.abs(estimate - reference) <= uncertainty))


def noise_error(reference: np.ndarray, uncertainty: np.ndarray) -> float:
    """The `relative_error` that a noise-free map would have against a reference this uncertain."""
    return float(np.mean(uncertainty / reference)) * _MEAN_SIZE / _HALF_WIDTH


def noise_share(error: float, from_noise: float) -> float:
    """The share of the squared error that is the reference's noise: independent errors add so."""
    return 1.0 if error <= from_noise else (from_noise / error) ** 2


def error_contrast(estimate: np.ndarray, reference: np.ndarray, uncertainty: np.ndarray) -> float:
    """The mean absolute error in the least certain tenth over that in the surer half."""
    errors = np.abs(estimate - reference)[np.argsort(uncertainty)]
    return float(errors[len(errors) * 9 // 10 :].mean() / errors[: len(errors) // 2].mean())
