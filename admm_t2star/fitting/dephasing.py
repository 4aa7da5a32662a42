"""What a field gradient across a voxel does to its fitted decay, and how that is undone.

A gradient of g Hz per voxel winds the phase by x = g·t turns across the voxel at time t. The signal
is then multiplied by the Fourier transform of the voxel's profile at x.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

_NEWTON_STEPS = 5
# The field is never quite linear, so the signal never quite vanishes.
_LEAST_SIGNAL = 0.03
# The deviation of a Gaussian over its full width at half maximum.
_DEVIATION = 0.4247


@dataclass(frozen=True)
class Profile:
    """How a voxel gathers its signal along one axis.

    Attributes:
        shape: A slice is a "rectangle" or, under a short pulse, nearly "Gaussian". Along an axis
            that is Fourier encoded, a gradient shifts the echo in k-space, so the signal follows
            the scanner's filter, here a "Tukey" window. That is the voxel spread function of a
            linear field. A "point" does not dephase.
        width: The thickness of a slice over its spacing, or the share of k-space that is tapered.
    """

    shape: Literal["point", "rectangle", "Gaussian", "Tukey"]
    width: float = 1.0

    def __str__(self) -> str:
        return self.shape if self.shape == "point" else f"{self.shape} {self.width:.2g}"

    def signal(self, turns: Tensor) -> Tensor:
        """The share of the magnitude that is left under these turns of phase per voxel."""
        match self.shape:
            case "rectangle":
                return torch.sinc(self.width * turns).abs()
            case "Gaussian":
                return (-2 * (torch.pi * _DEVIATION * self.width * turns).square()).exp()
            case "Tukey":
                taper = ((2 * turns.abs() - 1) / self.width + 1).clamp(0, 1)
                return (torch.pi / 2 * taper).cos().square()
        return torch.ones_like(turns)


class Undone(NamedTuple):
    """Fitted decays without their dephasing. Each is `(voxel,)`.

    Attributes:
        rate: R2* in 1/s.
        gain: What S0 is to be multiplied by.
        noise: By how much the noise of R2* has grown.
        residual: The residual that the dephasing alone leaves in the fit, as in `Maps.residual`.
        left: The least share of an echo that the dephasing leaves.
    """

    rate: Tensor
    gain: Tensor
    noise: Tensor
    residual: Tensor
    left: Tensor


def undo(
    fitted: Tensor,
    gradient: Tensor,
    profiles: Sequence[Profile],
    echo_times: Tensor,
    least: float = 0.0,
) -> Undone:
    """The decays that, once dephased, a least-squares fit would give these rates for.

    At that fit the residual is orthogonal to the fitted curve m and to t·m. So the mean time under
    the weights m · signal equals that under m², which Newton's method solves for the true rate.

    Args:
        fitted: `(voxel,)` 1/s.
        gradient: `(3, voxel)` Hz per voxel.
        profiles: One for each axis.
        echo_times: `(echo,)` seconds.
        least: The lowest rate to return.
    """
    times = echo_times[:, None]
    left = torch.ones_like(times * fitted)
    for profile, slope in zip(profiles, gradient, strict=True):
        left = left if profile.shape == "point" else left * profile.signal(times * slope)
    left, since = left.clamp(min=_LEAST_SIGNAL), times - times[0]
    curve, rate = (-since * fitted).exp(), fitted
    target, spread = _mean_and_variance(since, curve.square())
    for _ in range(_NEWTON_STEPS):
        mean, variance = _mean_and_variance(since, curve * left * (-since * rate).exp())
        # A longer step could overshoot to where all the weight is on one echo.
        step = (mean - target) / variance.maximum((mean - target).abs() * variance.sqrt())
        rate = (rate + step).clamp(min=least).minimum(fitted)
    signal = left * (-since * rate).exp()
    overlap, energy = (curve * signal).sum(0), curve.square().sum(0)
    gain = energy / overlap * (times[0] * (rate - fitted)).exp()
    residual = (signal - curve * overlap / energy).square().sum(0) / signal.square().sum(0)
    return Undone(rate, gain, (spread / variance).clamp(min=1), residual.sqrt(), left.amin(0))


def _mean_and_variance(times: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = weights / weights.sum(0)
    mean = (weights * times).sum(0)
    return mean, (weights * (times - mean).square()).sum(0) + 1e-14
