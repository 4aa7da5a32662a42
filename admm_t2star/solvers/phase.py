"""The phase of the echoes: a smooth estimate for the prior, and the field map."""

import torch
from torch import Tensor

from admm_t2star.operators import compiled
from admm_t2star.operators.fourier import gaussian_blur
from admm_t2star.operators.subspace import mix_echoes
from admm_t2star.solvers.coarse import blur_coarse, coarsen, spread
from admm_t2star.solvers.elementwise import AIR_LEVEL, magnitude, power, scaled

# Added before normalising, so that the phase of air settles on zero.
_AIR_BIAS = 1e-4
# Where the echoes are aligned, signal down to this level keeps its phase.
_DARKEST = 0.005
_CENTRAL_BLUR = 4.0
# The share of a step's signal that the centre of k-space must hold to give its phase alone.
_ENOUGH = 0.32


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
    if alignment_blur is None:
        pooled = gaussian_blur(mix_echoes(mixing, _steps(echoes)), step_blur)
        evolution, shared = _chained(echoes, _phase_factor(pooled, AIR_LEVEL**2))
        return evolution * _phase_factor(gaussian_blur(shared, offset_blur), 2 * AIR_LEVEL)
    # With no bias in air, which would give the echoes' own phases a say.
    offsets = _own_offsets(echoes, alike.int().argmax(1), alignment_blur)
    pooled = gaussian_blur(_pooled_steps(echoes, offsets, mixing), step_blur)
    if compiled.infers(echoes, pooled, offsets, planes=len(gaps)):
        evolution, shared = compiled.like(echoes), compiled.like(echoes[:, :1])
        arrays = [echoes, pooled, offsets, evolution, shared]
        compiled.voxelwise("chained", [_DARKEST**2], arrays, len(gaps))
    else:
        evolution, shared = _chained(echoes, _unit(pooled * offsets, _DARKEST**2))
    return evolution * _unit(gaussian_blur(shared, offset_blur), _DARKEST)


def _steps(echoes: Tensor) -> Tensor:
    return echoes[:, 1:] * echoes[:, :-1].conj()


def _pooled_steps(echoes: Tensor, offsets: Tensor, mixing: Tensor) -> Tensor:
    if not compiled.infers(echoes, offsets, mixing, planes=len(mixing)):
        return mix_echoes(mixing, _steps(echoes) * offsets.conj())
    result = compiled.like(offsets)
    compiled.voxelwise("pooled_steps", [mixing[None]], [echoes, offsets, result], *mixing.shape)
    return result


def _chained(echoes: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The phase that the steps add up to at each echo, and the sum of the echoes without it."""
    chain = [torch.ones_like(steps[:, 0])]
    for step in steps.unbind(1):
        chain.append(chain[-1] * step)
    evolution = torch.stack(chain, 1)
    return evolution, (echoes * evolution.conj()).sum(1, keepdim=True)


def _beside_leaders(echoes: Tensor, leaders: Tensor, floor: float) -> Tensor:
    """Each step without the phase of its leader, which is itself or an earlier one."""
    if not compiled.infers(echoes, planes=len(leaders)):
        steps = _steps(echoes)
        return steps * _unit(steps, floor).conj()[:, leaders]
    result = compiled.like(echoes[:, 1:])
    compiled.voxelwise("beside_leaders", [floor, leaders[None]], [echoes, result], len(leaders))
    return result


def _own_offsets(echoes: Tensor, leaders: Tensor, blur: Tensor) -> Tensor:
    """The smooth phase by which each step differs from the first that it is pooled with.

    It is read from the centre of k-space, which is well sampled. Where the field has moved an echo
    out of that, a free smooth phase would only keep the aliasing, so the step gets one offset.
    """
    central = blur_coarse(coarsen(echoes), _CENTRAL_BLUR)
    local = _beside_leaders(central, leaders, _DARKEST**2)
    whole = coarsen(_beside_leaders(echoes, leaders, AIR_LEVEL**2))
    missed = blur_coarse(magnitude(whole) - magnitude(local) / _ENOUGH, 2 * _CENTRAL_BLUR).relu()
    differences = local + _ENOUGH * missed * _unit(whole.mean((2, 3), keepdim=True), 1e-12)
    offsets = _unit(blur_coarse(differences, blur), 1e-12)
    # A second pass takes out what a blur gets wrong on a ramp, where the signal is uneven.
    offsets = offsets * _unit(blur_coarse(differences * offsets.conj(), blur), 1e-12)
    return spread(offsets, echoes.shape)


def _unit(values: Tensor, floor: float) -> Tensor:
    return scaled(values, (power(values) + floor**2).rsqrt())


def _phase_factor(values: Tensor, floor: float) -> Tensor:
    """Fades out below `floor`: near a zero, rounding alone would swing a factor of unit size."""
    values = values + _AIR_BIAS
    return values * power(values).clamp(min=floor**2).rsqrt()


def field_map(echoes: Tensor, echo_times: Tensor) -> Tensor:
    """Off-resonance `(batch, y, z)` in Hz: the weighted slope of each voxel's phase over TE.

    It wraps beyond ±1/(2 × the shortest echo gap).
    """
    gaps = echo_times.diff()
    products = _steps(echoes) + _AIR_BIAS**2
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
