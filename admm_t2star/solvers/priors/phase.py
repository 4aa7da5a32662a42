"""An estimate of the echoes' phase that varies smoothly in space and with the echo time.

The phase step between neighbouring echoes is the blurred product of the two, which needs no
unwrapping. Steps over equal gaps are pooled, which makes the phase linear in TE. Odd and even steps
are pooled apart, because a bipolar readout gives them opposite offsets.
"""

import torch
from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.operators.coarse import blur_coarse, coarsen, spread
from admm_t2star.operators.elementwise import AIR_LEVEL, magnitude, unit
from admm_t2star.operators.fourier import gaussian_blur
from admm_t2star.operators.subspace import mix_echoes


def aligned_phase(
    echoes: Tensor,
    echo_times: Tensor,
    step_blur: Tensor,
    offset_blur: Tensor,
    pooling: Tensor,
    alignment_blur: Tensor,
    darkest: float = 0.005,
) -> Tensor:
    """Phase factors `(batch, echo, y, z)`, for echoes that each have a smooth phase of their own.

    Those phases, which eddy currents give, are taken out of the steps while they are pooled. Air is
    not drawn towards zero phase here, because the result would then depend on them.

    Args:
        echoes: `(batch, echo, y, z)` complex.
        echo_times: `(echo,)` seconds.
        step_blur: Width in voxels of the blur of the steps.
        offset_blur: Width in voxels of the blur of the phase that all echoes share.
        pooling: Weight of the other steps beside a step's own.
        alignment_blur: Width in voxels over which an echo's own phase is smooth.
        darkest: Signal down to this level keeps its phase.
    """
    equal = equal_gaps(echo_times)
    offsets = _own_offsets(echoes, equal.int().argmax(1), alignment_blur, darkest)
    pooled = gaussian_blur(
        _pooled_steps(echoes, offsets, pooling_matrix(equal, pooling)), step_blur
    )
    evolution, shared = _chained(echoes, pooled, offsets, darkest**2)
    return evolution * unit(gaussian_blur(shared, offset_blur), darkest)


def equal_gaps(echo_times: Tensor) -> Tensor:
    """Bool `(step, step)`: the pairs of steps with the same gap and parity."""
    gaps = echo_times.diff()
    parity = torch.arange(len(gaps), device=gaps.device) % 2
    return ((gaps - gaps[:, None]).abs() < 0.01 * gaps) & (parity == parity[:, None])


def pooling_matrix(equal: Tensor, pooling: Tensor) -> Tensor:
    """`(step, step)`: adds to each step `pooling` times the others that are `equal` to it."""
    own = torch.eye(len(equal), dtype=pooling.dtype, device=pooling.device)
    return own + pooling * (equal.to(own) - own)


def phase_steps(echoes: Tensor) -> Tensor:
    """Each echo times the conjugate of the one before."""
    return echoes[:, 1:] * echoes[:, :-1].conj()


@with_kernel(formulas.pooled_steps)
def _pooled_steps(echoes: Tensor, offsets: Tensor, mixing: Tensor) -> Tensor:
    return mix_echoes(mixing, phase_steps(echoes) * offsets.conj())


@with_kernel(formulas.chained)
def _chained(
    echoes: Tensor, pooled: Tensor, offsets: Tensor, floor: float
) -> tuple[Tensor, Tensor]:
    return accumulated_phase(echoes, unit(pooled * offsets, floor))


def accumulated_phase(echoes: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The phase that the steps add up to at each echo, and the sum of the echoes without it."""
    chain = [torch.ones_like(steps[:, 0])]
    for step in steps.unbind(1):
        chain.append(chain[-1] * step)
    evolution = torch.stack(chain, 1)
    return evolution, (echoes * evolution.conj()).sum(1, keepdim=True)


@with_kernel(formulas.relative_steps)
def _relative_steps(echoes: Tensor, references: Tensor, floor: float) -> Tensor:
    """Each step without the phase of its reference, the first step that it is pooled with."""
    steps = phase_steps(echoes)
    return steps * unit(steps, floor).conj()[:, references]


def _own_offsets(
    echoes: Tensor,
    references: Tensor,
    blur: Tensor,
    darkest: float,
    central_blur: float = 4.0,
    least_share: float = 0.32,
) -> Tensor:
    """The smooth phase by which each step differs from its reference.

    It is read from the centre of k-space, which is well sampled. Where the field has moved so much
    of an echo out of that centre that less than `least_share` is left, a free smooth phase would
    only keep the aliasing. There the step gets one offset for the whole slice.
    """
    local = _relative_steps(blur_coarse(coarsen(echoes), central_blur), references, darkest**2)
    whole = coarsen(_relative_steps(echoes, references, AIR_LEVEL**2))
    missed = blur_coarse(magnitude(whole) - magnitude(local) / least_share, 2 * central_blur).relu()
    differences = local + least_share * missed * unit(whole.mean((2, 3), keepdim=True), 1e-12)
    offsets = unit(blur_coarse(differences, blur), 1e-12)
    # A second pass takes out what a blur gets wrong on a ramp, where the signal is uneven.
    offsets = offsets * unit(blur_coarse(differences * offsets.conj(), blur), 1e-12)
    return spread(offsets, echoes.shape)
