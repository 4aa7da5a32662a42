"""The uncertainty of the regularised fit, from a second fit of simulated data.

The fitted decays get fresh noise of the kind that the residuals show, and are fitted again. How far
that fit lands from the first measures both the noise that is left and the smoothing of edges.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from admm_t2star.fitting.floor_model import Decays
from admm_t2star.fitting.neighbourhood import local_mean, smoothed
from admm_t2star.solvers.noise_propagation import NINETY_PERCENT

# Noise this many voxels apart is unrelated, even in an interpolated image.
LAG = 3
_NEAR, _FAR = 2.0, 8.0
# The share of the lost detail that is counted; chosen on phantoms, as its errors are heavy-tailed.
_LOST_DETAIL = 0.5
# A residual beyond this many variances is a vessel, fat or an edge, not noise.
_OUTLIER = 25.0


def half_width(
    decays: Decays,
    plain: Tensor,
    maps: Tensor,
    signal: Tensor,
    regularise: Callable[[Decays, Tensor], Tensor],
    seed: int,
) -> Tensor:
    """The half-width of a 90% interval for R2*, `(batch, y, z)` in 1/s.

    Args:
        decays: The data.
        plain: Their voxelwise decay maps.
        maps: Their regularised decay maps.
        signal: Bool `(batch, y, z)`, the voxels that stand out from the noise.
        regularise: The function that made `maps` from `decays` and `plain`.
        seed: Chooses the simulated noise.
    """
    variance, correlations = _local_noise(decays, plain, signal)
    _, mean, share = decays.predict(maps)
    noise = _noise_like(mean, correlations, seed) * (share * variance[:, None]).sqrt()
    simulated = torch.where(signal[:, None], (mean + noise).abs(), decays.magnitudes)
    again = replace(decays, magnitudes=simulated)
    plain_again = again.voxelwise_fit()
    maps_again = regularise(again, plain_again)

    # Errors are pooled in units of each voxel's own deviation, so dark voxels keep wide intervals.
    unit = decays.deviation(maps) * variance.sqrt()
    error, removed, removed_again = (
        (change[:, 1] / unit).square()
        for change in (maps_again - maps, maps - plain, maps_again - plain_again)
    )
    # The simulation lacks the detail that the first fit smoothed away, so it removes less.
    before, after = (local_mean(x, signal, _FAR) for x in (removed, removed_again))
    lost = _LOST_DETAIL * (1 - after / (before + 1e-12)).clamp(min=0)
    pooled = local_mean(error, signal, _NEAR) + lost * local_mean(removed, signal, _NEAR)
    return NINETY_PERCENT * unit * pooled.sqrt() / decays.echo_times.mean()


def _local_noise(decays: Decays, plain: Tensor, signal: Tensor) -> tuple[Tensor, list[float]]:
    """The variance `(batch, y, z)`, and the correlation of neighbours along y and z.

    Both come from differences of residuals, in which a smooth residual of the model cancels.
    """
    total, count = torch.zeros((2, *signal.shape), dtype=plain.dtype, device=plain.device)
    freedom, correlations = decays.freedom, [0.0, 0.0]
    _, mean, share = decays.predict(plain)
    residual = (decays.magnitudes - mean) * share.rsqrt()

    def scatter(axis: int, lag: int) -> tuple[Tensor, Tensor]:
        both = signal & signal.roll(lag, axis)
        squares = (residual - residual.roll(lag, axis)).square().sum(1) / (2 * freedom)
        return squares.clamp(max=_OUTLIER * decays.variance) * both, both

    for axis in (-2, -1) if freedom else ():
        (far, far_pairs), (near, near_pairs) = scatter(axis, LAG), scatter(axis, 1)
        total, count = total + far, count + far_pairs
        if far.any() and near.any():
            correlations[axis] = 1 - float(
                near.sum() / near_pairs.sum() / far.sum() * far_pairs.sum()
            )
    prior = 0.02  # the whole volume's variance holds where few neighbours have signal
    variance = (smoothed(total, _FAR) + prior * decays.variance) / (smoothed(count, _FAR) + prior)
    return variance, correlations


def _noise_like(images: Tensor, correlations: list[float], seed: int) -> Tensor:
    """Noise of unit variance, with these correlations between neighbours along y and z."""
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(seed)).to(images)
    for axis, correlation in zip((-2, -1), correlations, strict=True):
        if correlation > 0.05:
            wanted = min(correlation, 0.7)
            side = (1 - (1 - 2 * wanted**2) ** 0.5) / (2 * wanted)  # solves 2a / (1 + 2a²)
            noise = noise + side * (noise.roll(1, axis) + noise.roll(-1, axis))
            noise /= (1 + 2 * side**2) ** 0.5
    return noise
