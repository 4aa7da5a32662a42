"""How much signal there is: whether a slice has any, and the level of tissue in a scan."""

import torch
from torch import Tensor

from admm_t2star.operators.fourier import ifft2c

# A coarse image of pure noise passes this many standard deviations once in 10⁷ slices.
_DETECTION = 4.8


def coarse_magnitude(centre: Tensor, matrix: tuple[int, int]) -> Tensor:
    """Root sum of squares of central k-space `(coil, cy, cz)`, at the full image's scale."""
    fraction = centre.shape[-2] * centre.shape[-1] / (matrix[0] * matrix[1])
    return torch.linalg.vector_norm(ifft2c(centre.to(torch.complex128)), dim=-3) * fraction**0.5


def holds_signal(centre: Tensor, outer_covariance: Tensor) -> bool:
    """Whether any voxel of the coarse image `(coil, cy, cz)` stands out from the noise."""
    images = ifft2c(centre).flatten(1)
    strongest = torch.linalg.eigh(images @ images.mH).eigenvectors[:, -1]
    variance = (strongest.conj() @ outer_covariance @ strongest).real
    return bool((strongest.conj() @ images).abs().max() ** 2 > _DETECTION**2 * variance)


def tissue_level(magnitudes: Tensor) -> float:
    """The typical magnitude of tissue: `signal_median`, as a float."""
    return float(signal_median(magnitudes))


def signal_median(magnitudes: Tensor) -> Tensor:
    """The signal-weighted median, which air does not move and a bright spot hardly does."""
    ordered = magnitudes.flatten().sort().values
    # Dropping the faintest voxels keeps a large field of noise from outweighing a small object.
    ordered = ordered[ordered >= 0.1 * ordered[int(0.995 * (len(ordered) - 1))]]
    total = ordered.cumsum(0)
    return ordered[torch.searchsorted(total, total[-1] / 2)]
