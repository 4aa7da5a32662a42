"""The one factor that brings a scan to the scale that the weights assume."""

import torch
from torch import Tensor

from admm_t2star.operators.fourier import ifft2c


def coarse_magnitude(centre: Tensor, matrix: tuple[int, int]) -> Tensor:
    """Root sum of squares of central k-space `(..., coil, cy, cz)`, at the full image's scale."""
    fraction = centre.shape[-2] * centre.shape[-1] / (matrix[0] * matrix[1])
    return torch.linalg.vector_norm(ifft2c(centre.to(torch.complex128)), dim=-3) * fraction**0.5


def tissue_level(magnitudes: Tensor) -> float:
    """The signal-weighted median, which air does not move and a bright spot hardly does."""
    ordered = magnitudes.flatten().sort().values
    # Dropping the faintest voxels keeps a large field of noise from outweighing a small object.
    ordered = ordered[ordered >= 0.1 * ordered[int(0.995 * (len(ordered) - 1))]]
    total = ordered.cumsum(0)
    return float(ordered[torch.searchsorted(total, total[-1] / 2)])
