"""The phase of the echoes: a smooth estimate for the prior, and the field map."""

import torch
from torch import Tensor

from admm_t2star.operators.fourier import gaussian_blur
from admm_t2star.solvers.elementwise import AIR_LEVEL, power

# Added before normalising, so that the phase of air settles on zero.
_AIR_BIAS = 1e-4


def smooth_phase(
    echoes: Tensor, echo_times: Tensor, step_blur: Tensor, offset_blur: Tensor, pooling: Tensor
) -> Tensor:
    """Phase factors `(batch, echo, y, z)` that vary smoothly in space and with TE.

    The phase step between neighbouring echoes is the blurred product of the two, which needs no
    unwrapping. Steps over equal gaps are pooled, making the phase linear in TE; odd and even
    steps are pooled apart, because a bipolar readout gives them opposite offsets.

    Args:
        echoes: `(batch, echo, y, z)` complex.
        echo_times: `(echo,)` seconds.
        step_blur: Width in voxels of the blur of the steps.
        offset_blur: Width in voxels of the blur of the phase that all echoes share.
        pooling: Weight of the other steps beside a step's own.
    """
    gaps = echo_times.diff()
    parity = torch.arange(len(gaps), device=gaps.device) % 2
    alike = ((gaps - gaps[:, None]).abs() < 0.01 * gaps) & (parity == parity[:, None])
    own = torch.eye(len(gaps), dtype=gaps.dtype, device=gaps.device)
    mixing = own + pooling * (alike.to(gaps.dtype) - own)
    products = mix_echoes(mixing, echoes[:, 1:] * echoes[:, :-1].conj())
    steps = _phase_factor(gaussian_blur(products, step_blur), AIR_LEVEL**2)

    chain = [torch.ones_like(steps[:, 0])]
    for step in steps.unbind(1):
        chain.append(chain[-1] * step)
    evolution = torch.stack(chain, 1)
    shared = gaussian_blur((echoes * evolution.conj()).sum(1, keepdim=True), offset_blur)
    return evolution * _phase_factor(shared, 2 * AIR_LEVEL)


def _phase_factor(values: Tensor, floor: float) -> Tensor:
    """Fades out below `floor`: near a zero, rounding alone would swing a factor of unit size."""
    values = values + _AIR_BIAS
    return values * power(values).clamp(min=floor**2).rsqrt()


def mix_echoes(matrix: Tensor, echoes: Tensor) -> Tensor:
    """Apply a real matrix along the echo axis of complex `(batch, echo, y, z)` images."""
    parts = torch.view_as_real(echoes.resolve_conj())
    mixed = torch.bmm(matrix.expand(len(parts), -1, -1), parts.flatten(2))
    return torch.view_as_complex(mixed.unflatten(2, parts.shape[2:]))


def field_map(echoes: Tensor, echo_times: Tensor) -> Tensor:
    """Off-resonance `(batch, y, z)` in Hz: the weighted slope of each voxel's phase over TE.

    It wraps beyond ±1/(2 × the shortest echo gap).
    """
    gaps = echo_times.diff()
    products = echoes[:, 1:] * echoes[:, :-1].conj() + _AIR_BIAS**2
    shortest = gaps < 1.01 * gaps.min()
    rough = products[:, shortest].sum(1, keepdim=True).angle() / gaps[shortest].mean()
    # Each step is unwrapped about the rough slope.
    expected = rough * gaps.view(-1, 1, 1)
    steps = expected + (products.angle() - expected + torch.pi) % (2 * torch.pi) - torch.pi
    phase = torch.nn.functional.pad(steps.cumsum(1), (0, 0, 0, 0, 1, 0))
    weights = power(echoes) + _AIR_BIAS**2
    times = echo_times.view(-1, 1, 1)
    centred = times - (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    slope = (weights * centred * phase).sum(1) / (weights * centred**2).sum(1)
    return slope / (2 * torch.pi)
