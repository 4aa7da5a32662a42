"""The arithmetic of the phase-coherent prior before and after its refiner, voxel by voxel.

All images are real, `(batch, channel, y, z)`; scheduled values are `(batch, channel, 1, 1)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.operators.elementwise import power
from admm_t2star.operators.subspace import COMPONENTS
from admm_t2star.solvers.gradients import side_input

# Leading decay components are treated one by one, each as a real and an imaginary channel. The
# rest hold little signal and share one set of values, so any number of echoes fits.
CHANNELS = 2 * COMPONENTS
# The refiner reads and writes three images for each channel, and two for what those leave out.
REFINER_CHANNELS = 3 * CHANNELS + 2
# The typical error of a component, which sets the scale of the refiner's inputs and outputs.
ERROR_SCALE = 0.05
INPUT_GAINS = (0.8, 1 / (3 * ERROR_SCALE), 1 / (3 * ERROR_SCALE), 1.0)


class Channels(NamedTuple):
    """The echoes as the shrinkage and the refiner take them.

    Attributes:
        components: The decay components of the echoes.
        correction: The decay components of what the data last added to the prior's estimate.
        extrapolated: The components, moved on along the correction.
        gain: The local size of detail, over that in typical tissue. It divides the three above.
        extras: Further inputs of the refiner: the brightness, and what the components leave out.
    """

    components: Tensor
    correction: Tensor
    extrapolated: Tensor
    gain: Tensor
    extras: Tensor


@with_kernel(formulas.normalise_channels)
def normalise_channels(
    echoes: Tensor,
    brightness: Tensor,
    components: Tensor,
    correction: Tensor,
    exponent: Tensor,
    momentum: Tensor,
    error_scale: float,
) -> tuple[Tensor, ...]:
    """The fields of `Channels`, for a gain of exp(`brightness` · `exponent`)."""
    gain = (brightness * exponent).exp()
    inside = side_input(components).square().sum(1, keepdim=True)
    outside = (power(side_input(echoes)).mean(1, keepdim=True) - inside).relu()
    extras = torch.cat([0.5 * brightness, (outside + 1e-5).sqrt() / (2 * error_scale * gain)], 1)
    inverse = gain.reciprocal()
    components, correction = components * inverse, correction * inverse
    return components, correction, components.addcmul(momentum, correction), gain, extras


@with_kernel(formulas.refiner_input)
def refiner_input(gains: tuple[float, ...], *groups: Tensor) -> Tensor:
    """The groups side by side, through a tanh that lets strong and faint structure count alike."""
    return torch.cat([gain * group for gain, group in zip(gains, groups, strict=True)], 1).tanh_()


@with_kernel(formulas.apply_refinement)
def apply_refinement(
    output: Tensor,
    extrapolated: Tensor,
    removed: Tensor,
    components: Tensor,
    gain: Tensor,
    kept: Tensor,
    log_variance: Tensor,
    error_scale: float,
) -> tuple[Tensor, ...]:
    """The estimate, then its covariance: each as channels and a factor of the whole echoes.

    Args:
        output: The refiner's output. For each channel: a gate and an offset of the shrinkage, and a
            change of the variance. Then the changes of `kept` and of the variance of the rest.
        removed: What the shrinkage would take out of `extrapolated`.
        kept: The share that stays of what the components leave out.
        log_variance: The log-variance of each channel, then of what the components leave out.
    """
    gate, offset, by_channel, by_rest = output.split([CHANNELS] * 3 + [2], 1)
    removed = torch.addcmul(removed, removed, gate).add_(offset, alpha=error_scale)
    by_channel, by_rest = 4 * (by_channel / 4).tanh() + 2 * gain.log(), by_rest.tanh()
    kept = kept + 0.6 * by_rest[:, :1]
    rest = (log_variance[:, CHANNELS:] + by_channel[:, -1:] + 2 * by_rest[:, 1:]).exp()
    change = torch.addcmul(extrapolated - removed, kept, components, value=-1) * gain
    return change, kept, (log_variance[:, :CHANNELS] + by_channel).exp() - rest, rest
