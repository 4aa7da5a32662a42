"""The phase of the echoes: a smooth estimate for the prior, and the field map."""

import torch
from torch import Tensor

from admm_t2star.operators.fourier import gaussian_blur
from admm_t2star.solvers.coarse import blur_coarse, coarsen, spread
from admm_t2star.solvers.elementwise import AIR_LEVEL, magnitude, power, scaled

# Added before normalising, so that the phase of air settles on zero.
_AIR_BIAS = 1e-4
# Where the echoes are aligned, signal down to this level keeps its phase.
_DARKEST = 0.005
_CENTRAL_BLUR, _OVERALL_SHARE = 4.0, 0.1


def smooth_phase(
    echoes: Tensor,
    echo_times: Tensor,
    step_blur: Tensor,
    offset_blur: Tensor,
    pooling: Tensor,
    alignment_blur: Tensor | None = None,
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
        alignment_blur: If given, each echo may have a phase of its own that is smooth over this
            many voxels. It is taken out of the steps while they are pooled.
    """
    gaps = echo_times.diff()
    parity = torch.arange(len(gaps), device=gaps.device) % 2
    alike = ((gaps - gaps[:, None]).abs() < 0.01 * gaps) & (parity == parity[:, None])
    own = torch.eye(len(gaps), dtype=gaps.dtype, device=gaps.device)
    mixing = own + pooling * (alike.to(gaps.dtype) - own)
    products = echoes[:, 1:] * echoes[:, :-1].conj()
    if alignment_blur is None:
        pooled = gaussian_blur(mix_echoes(mixing, products), step_blur)
        steps = _phase_factor(pooled, AIR_LEVEL**2)
    else:  # with no bias in air, which would give the echoes' own phases a say
        offsets = _own_offsets(echoes, products, alike.int().argmax(1), alignment_blur)
        pooled = gaussian_blur(mix_echoes(mixing, products * offsets.conj()), step_blur) * offsets
        steps = _unit(pooled, _DARKEST**2)

    chain = [torch.ones_like(steps[:, 0])]
    for step in steps.unbind(1):
        chain.append(chain[-1] * step)
    evolution = torch.stack(chain, 1)
    shared = gaussian_blur((echoes * evolution.conj()).sum(1, keepdim=True), offset_blur)
    if alignment_blur is None:
        return evolution * _phase_factor(shared, 2 * AIR_LEVEL)
    return evolution * _unit(shared, _DARKEST)


def _own_offsets(echoes: Tensor, products: Tensor, leaders: Tensor, blur: Tensor) -> Tensor:
    """The smooth phase by which each step differs from the first that it is pooled with.

    It is read from the centre of k-space, which is well sampled. Where the field has moved an echo
    out of that, a free smooth phase would only keep the aliasing, so the step gets one offset.
    """
    central = blur_coarse(coarsen(echoes), _CENTRAL_BLUR)
    steps = central[:, 1:] * central[:, :-1].conj()
    local = steps * _unit(steps, _DARKEST**2).conj()[:, leaders]
    whole = coarsen(products * _unit(products, AIR_LEVEL**2).conj()[:, leaders])
    overall = _unit(whole.mean((2, 3), keepdim=True), 1e-12) * magnitude(whole)
    differences = local + _OVERALL_SHARE * overall
    offsets = _unit(blur_coarse(differences, blur), 1e-12)
    # A second pass takes out what a blur gets wrong on a ramp, where the signal is uneven.
    offsets = offsets * _unit(blur_coarse(differences * offsets.conj(), blur), 1e-12)
    return spread(offsets, products.shape)


def _unit(values: Tensor, floor: float) -> Tensor:
    return scaled(values, (power(values) + floor**2).rsqrt())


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
