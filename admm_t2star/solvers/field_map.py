"""The field map of echoes whose signal model leaves their phase free."""

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import power

# Added to products of echoes, so that the phase of air settles on zero.
_AIR_BIAS = 1e-8


def field_map(echoes: Tensor, echo_times: Tensor) -> Tensor:
    """Off-resonance `(batch, y, z)` in Hz: the weighted slope of each voxel's phase over TE.

    It wraps beyond ±1/(2 × the shortest echo gap).
    """
    gaps = echo_times.diff()
    products = echoes[:, 1:] * echoes[:, :-1].conj() + _AIR_BIAS
    shortest = gaps < 1.01 * gaps.min()
    rough = products[:, shortest].sum(1, keepdim=True).angle() / gaps[shortest].mean()
    # Each step is unwrapped about the rough slope.
    expected = rough * gaps.view(-1, 1, 1)
    steps = expected + (products.angle() - expected + torch.pi) % (2 * torch.pi) - torch.pi
    phase = torch.nn.functional.pad(steps.cumsum(1), (0, 0, 0, 0, 1, 0))
    weights = power(echoes) + _AIR_BIAS
    times = echo_times.view(-1, 1, 1)
    centred = times - (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    slope = (weights * centred * phase).sum(1) / (weights * centred**2).sum(1)
    return slope / (2 * torch.pi)
