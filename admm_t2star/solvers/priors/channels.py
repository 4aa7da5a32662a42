"""The arithmetic of the phase-coherent prior before and after its refiner, voxel by voxel.

All images are real, `(batch, channel, y, z)`; scheduled values are `(batch, channel, 1, 1)`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators import compiled
from admm_t2star.operators.subspace import COMPONENTS
from admm_t2star.solvers.elementwise import power

# Leading decay components are treated one by one, each as a real and an imaginary channel. The
# rest hold little signal and share one set of values, so any number of echoes fits.
CHANNELS = 2 * COMPONENTS
# Typical size of an error in a component, which sets the scale of the refiner's inputs and outputs.
_ERROR_SCALE = 0.05
_SQUASHING = (0.8, 1 / (3 * _ERROR_SCALE), 1 / (3 * _ERROR_SCALE), 1.0)


@dataclass(frozen=True)
class Channels:
    """The echoes as the shrinkage and the refiner take them.

    Attributes:
        components: Of the echoes.
        correction: Of what the data last added.
        ahead: The components, moved on along the correction.
        gain: The factor by which detail is larger here than in typical tissue, and by which those
            three were divided; None unless steered.
        extras: Two more images for the refiner: the brightness, and what lies outside the
            components; None unless steered.
    """

    components: Tensor
    correction: Tensor
    ahead: Tensor
    gain: Tensor | None = None
    extras: Tensor | None = None

    def squashed(self, removed: Tensor) -> Tensor:
        """What the refiner sees. Squashing lets it see strong and faint structure alike."""
        groups = [self.ahead, removed, self.correction]
        if self.extras is not None and compiled.infers(*groups, self.extras):
            seen = removed.new_empty(len(removed), *removed.shape[2:], 3 * CHANNELS + 2)
            compiled.voxelwise("squashed", _SQUASHING, [*groups, self.extras, seen])
            return seen.permute(0, 3, 1, 2)
        parts = [factor * group for factor, group in zip(_SQUASHING, groups, strict=False)]
        return torch.cat(parts if self.extras is None else [*parts, self.extras], 1).tanh_()

    def answered(
        self, answer: Tensor | None, removed: Tensor, kept: Tensor, log_variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The estimate, then its covariance: each as channels and a factor of the whole echoes.

        Args:
            answer: The refiner's, if there is one.
            removed: What the shrinkage would take out of `ahead`.
            kept: The share of what lies outside the components that stays.
            log_variance: Of each channel, then of the rest.
        """
        if answer is not None and self.gain is not None:
            given = [answer, self.ahead, removed, self.components, self.gain]
            if compiled.infers(*given, kept, log_variance):
                change, share, extra, rest = map(compiled.like, (removed, self.gain) * 2)
                numbers = (_ERROR_SCALE, kept, log_variance)
                compiled.voxelwise("answered", numbers, [*given, change, share, extra, rest])
                return change, share, extra, rest
        log_variance, log_rest = log_variance.split([CHANNELS, 1], 1)
        if answer is not None:
            sizes = [CHANNELS] * 3 + [answer.shape[1] - 3 * CHANNELS]
            gate, offset, doubt, more = answer.split(sizes, 1)
            removed = torch.addcmul(removed, removed, gate).add_(offset, alpha=_ERROR_SCALE)
            doubt = 4 * (doubt / 4).tanh()
            log_variance, log_rest = log_variance + doubt, log_rest + doubt[:, -1:]
            if self.extras is not None:
                kept, log_rest = kept + 0.6 * more[:, :1].tanh(), log_rest + 2 * more[:, 1:].tanh()
        change = torch.addcmul(self.ahead - removed, kept, self.components, value=-1)
        if self.gain is not None:
            change, doubled = change * self.gain, 2 * self.gain.log()
            log_variance, log_rest = log_variance + doubled, log_rest + doubled
        rest = log_rest.exp()
        return change, kept, log_variance.exp() - rest, rest


def levelled(
    echoes: Tensor,
    brightness: Tensor,
    exponent: Tensor,
    components: Tensor,
    correction: Tensor,
    momentum: Tensor,
    phase_gradient: bool,
) -> Channels:
    """Divided by exp(`brightness` · `exponent`). The two projections may be overwritten."""
    given = [echoes, brightness, components.contiguous(), correction.contiguous()]
    if compiled.infers(*given, exponent, momentum, planes=echoes.shape[1]):
        ahead, gain, extras = map(compiled.like, (components, brightness, components[:, :2]))
        numbers = (_ERROR_SCALE, exponent, momentum)
        compiled.voxelwise("levelled", numbers, [*given, ahead, gain, extras], echoes.shape[1])
        return Channels(given[2], given[3], ahead, gain, extras)
    gain = (brightness * exponent).exp()
    whole, inside = (x if phase_gradient else x.detach() for x in (echoes, components))
    outside = power(whole).mean(1, keepdim=True) - inside.square().sum(1, keepdim=True)
    images = [0.5 * brightness, (outside.relu() + 1e-5).sqrt() / (2 * _ERROR_SCALE * gain)]
    inverse = gain.reciprocal()
    components, correction = components * inverse, correction * inverse
    ahead = torch.addcmul(components, momentum, correction)
    return Channels(components, correction, ahead, gain, torch.cat(images, 1))
