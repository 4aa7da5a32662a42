"""How far noise in the echoes moves the R2* of the weighted fit."""

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import AIR_LEVEL, SIGNAL_FLOOR

# The half-width of a 90% interval of a normal variable, in standard deviations.
NINETY_PERCENT = 1.645
_MEDIAN_SIZE = 0.6745  # of a standard normal variable
_LEAST_VOXELS = 100


def r2star_deviation(
    magnitudes: Tensor, echo_times: Tensor, noise: Tensor, kept: Tensor | float = 1.0
) -> Tensor:
    """The standard deviation `(batch, y, z)` in 1/s of `log_linear_fit`'s R2*, to first order.

    Half of the noise power lies along the signal, so log E has the variance noise² / 2E², and the
    fit's weights E² are its inverse. Values and gradients stay finite in air.

    Args:
        magnitudes: `(batch, echo, y, z)`.
        echo_times: `(echo,)` seconds.
        noise: `(batch,)` standard deviation of the complex noise in one voxel.
        kept: 1 for the echoes that are fitted, 0 for the others.
    """
    weights = magnitudes.clamp(min=SIGNAL_FLOOR).square() * kept
    times = (echo_times / echo_times.mean()).view(-1, 1, 1)
    centre = (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    spread = (weights * (times - centre).square()).sum(1) + SIGNAL_FLOOR**2
    return noise.view(-1, 1, 1) * (2 * spread).rsqrt() / echo_times.mean()


def noise_in_decays(magnitudes: Tensor, echo_times: Tensor, expected: Tensor) -> Tensor:
    """The complex noise `(batch,)` as it shows in the echoes; `expected` where they cannot tell.

    An estimate from k-space takes fine detail for noise, and misses what the coils share. Here an
    exponential cancels in the bend of the first three log-echoes, and a smooth residual cancels
    between neighbours.
    """
    if len(echo_times) < 3:
        return expected
    magnitudes = magnitudes[:, :3].clamp(min=SIGNAL_FLOOR)
    first, second = echo_times[:3].diff()
    factors = torch.stack([second, -first - second, first]).view(3, 1, 1) / (first + second)
    bend = (factors * magnitudes.log()).sum(1) * (factors / magnitudes).square().sum(1).rsqrt()
    clear = magnitudes.mean(1) > (4 * expected.view(-1, 1, 1)).clamp(min=AIR_LEVEL)
    found = []
    for steps, tissue, fallback in zip(bend.diff(dim=1).abs(), clear, expected, strict=True):
        steps = steps[tissue[1:] & tissue[:-1]]
        found.append(steps.median() / _MEDIAN_SIZE if len(steps) >= _LEAST_VOXELS else fallback)
    return torch.stack(found)
