"""Linear combinations of the receive channels: prewhitening and SVD compression."""

import torch
from torch import Tensor

from admm_t2star.errors import InputError

RETAINED_SIGNAL = 0.998


def covariance(samples: Tensor) -> Tensor:
    """The mean of y·yᴴ over the columns of `(..., coil, n)` samples, in double precision."""
    samples = samples.to(torch.complex128)
    return samples @ samples.mH / samples.shape[-1]


def whitening_matrix(noise: Tensor) -> Tensor:
    """`(coil, coil)`: makes noise like `(coil, n)` white, keeping its mean variance."""
    variances, vectors = torch.linalg.eigh(covariance(noise))
    if not variances[-1] > 0:
        raise InputError("the noise samples are all zero; remove them from the file")
    # A dead or duplicated channel has no noise to measure, and must not be amplified.
    gains = (variances.mean() / variances.clamp(min=1e-4 * variances.mean())).sqrt()
    return (vectors * gains) @ vectors.mH


def outer_samples(radius: Tensor, acquired: Tensor) -> Tensor:
    """Bool: the outermost quarter of the last echo, where noise outweighs signal most.

    Args:
        radius: Distance of each sample from the centre of k-space; broadcasts to `acquired`.
        acquired: Bool `(echo, ...)`.
    """
    radius = radius.expand(acquired.shape)[-1]
    ordered = radius[acquired[-1]].sort().values
    outer = torch.zeros_like(acquired)
    outer[-1] = acquired[-1] & (radius >= ordered[3 * len(ordered) // 4])
    return outer


def noise_level(outer_covariance: Tensor) -> float:
    """The standard deviation of the noise in one sample: the root of `noise_variance`."""
    return float(noise_variance(outer_covariance).clamp(min=0).sqrt())


def noise_variance(outer_covariance: Tensor) -> Tensor:
    """The variance of the noise in one sample, from the coil covariance of `outer_samples`.

    Their weak signal fills only the strongest virtual coils, so the median one holds noise. With
    few coils the estimate includes fine texture and errs high.
    """
    return torch.linalg.eigvalsh(outer_covariance).median()


def compression_matrix(
    central_covariance: Tensor, noise: float, retained: float = RETAINED_SIGNAL
) -> Tensor:
    """`(virtual coil, coil)`: the fewest virtual coils that keep `retained` of the signal.

    Args:
        central_covariance: The coil covariance of central k-space.
        noise: The noise of one sample, whose share of the energy is not signal.
        retained: The fraction of the signal's energy to keep.
    """
    energies, vectors = torch.linalg.eigh(central_covariance)
    signal = (energies.flip(0) - noise**2).clamp(min=0).cumsum(0)
    count = len(signal) if retained >= 1 else int((signal < retained * signal[-1]).sum()) + 1
    return vectors.flip(1)[:, :count].mH
