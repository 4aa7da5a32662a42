"""What earlier releases promised of priors: two names in `PriorContext`, and the first prior.

`solvers/released.py` does the same for the model. The shipped prior needs none of this.
"""

from typing import Any

import torch
from torch import Tensor, nn

from admm_t2star.operators.elementwise import AIR_LEVEL, power
from admm_t2star.operators.fourier import gaussian_blur
from admm_t2star.operators.subspace import Subspace, mix_echoes
from admm_t2star.solvers.control.features import FIRST_FEATURES
from admm_t2star.solvers.control.schedules import Schedule
from admm_t2star.solvers.priors.channels import CHANNELS, Channels
from admm_t2star.solvers.priors.phase import (
    accumulated_phase,
    equal_gaps,
    phase_steps,
    pooling_matrix,
)
from admm_t2star.solvers.priors.refiner import Refiner


def with_released_names(cls: Any) -> Any:
    """Gives `PriorContext` the names `turn` for `iteration`, and `conditions` for `features`."""
    initialise = cls.__init__

    def __init__(self: Any, **given: Any) -> None:
        for old, new in (("turn", "iteration"), ("conditions", "features")):
            given |= {new: given.pop(old)} if old in given else {}
        initialise(self, **given)

    cls.__init__ = __init__
    cls.turn = property(lambda self: self.iteration)
    cls.conditions = property(lambda self: self.features[:, :FIRST_FEATURES])
    return cls


def turn_into_version1(prior: Any) -> None:
    """Gives a new `PhaseCoherentPrior` the simpler parts of weights of format version 1.

    That prior follows five features, pools the phase steps as they are, and ignores the local
    brightness. It is changed in place, since weights files and users' subclasses name the class.
    """

    def schedule(initial: Tensor) -> Schedule:
        stacked = initial.expand(prior.stages, *initial.shape)
        return Schedule(stacked, prior.adaptive * FIRST_FEATURES)

    for name in ("log_threshold", "log_variance", "momentum", "remainder"):
        setattr(prior, name, schedule(getattr(prior, name).value.detach()[0]))
    prior.estimate_phase = pooled_phase
    prior.log_phase = schedule(prior.log_phase.value.detach()[0, :3])
    prior._channels = _unnormalised_channels
    del prior.log_brightness  # so that it is no longer a submodule
    prior.log_brightness = None
    prior.refiner = _Version1Refiner(3 * CHANNELS, prior.width, schedule) if prior.width else None


def pooled_phase(
    echoes: Tensor, echo_times: Tensor, step_blur: Tensor, offset_blur: Tensor, pooling: Tensor
) -> Tensor:
    """`aligned_phase` without the alignment. Its factors settle on zero phase and fade in air."""

    def factor(values: Tensor, floor: float) -> Tensor:
        values = values + 1e-4
        return values * power(values).clamp(min=floor**2).rsqrt()

    mixing = pooling_matrix(equal_gaps(echo_times), pooling)
    pooled = gaussian_blur(mix_echoes(mixing, phase_steps(echoes)), step_blur)
    evolution, shared = accumulated_phase(echoes, factor(pooled, AIR_LEVEL**2))
    return evolution * factor(gaussian_blur(shared, offset_blur), 2 * AIR_LEVEL)


def _unnormalised_channels(
    echoes: Tensor, subspace: Subspace, momentum: Tensor, context: Any
) -> Channels:
    components, correction = subspace.project(echoes), subspace.project(context.correction)
    extrapolated = components.addcmul(momentum, correction)
    gain, no_extras = torch.ones_like(components[:, :1]), components[:, :0]
    return Channels(components, correction, extrapolated, gain, no_extras)


class _Version1Refiner(Refiner):
    """A refiner without the two outputs for what the components leave out; it gives zeros there."""

    def forward(self, *arguments: Any) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        output, memory = super().forward(*arguments)
        return nn.functional.pad(output, (0, 0, 0, 0, 0, 2)), memory
