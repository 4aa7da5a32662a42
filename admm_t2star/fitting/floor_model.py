"""An exponential decay as a magnitude image shows it: on top of the noise floor.

One coil gives Rician magnitudes, and the sum of squares of several a noncentral chi distribution.
Either way noise adds its power to that of the signal.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.solvers.noise_propagation import r2star_deviation
from admm_t2star.solvers.signals.log_linear import log_linear_fit, log_signal, relative_times

_VOXELWISE_STEPS = 4
# Restrains a step in voxels where few echoes say anything, as a share of the noise variance.
_DAMPING = 1.0


@dataclass(frozen=True)
class NoiseFloor:
    """The noise of a magnitude image.

    Attributes:
        variance: The variance of a magnitude far above the floor.
        power: The mean square of a magnitude without signal: 2 × variance × independent coils.
    """

    variance: float
    power: float

    @classmethod
    def at_level(cls, variance: float, level: float) -> "NoiseFloor":
        """The floor under which the mean magnitude without signal is `level`."""
        return cls(variance, level**2 + min(variance / 2, level**2))

    @classmethod
    def of_one_coil(cls, variance: float) -> "NoiseFloor":
        return cls(variance, 2 * variance)

    @property
    def level(self) -> float:
        """The mean magnitude without signal."""
        return (self.power - min(self.variance, self.power) / 2) ** 0.5


@dataclass(frozen=True)
class Decays:
    """Magnitudes, and the model whose squared residual to them is minimised.

    Attributes:
        magnitudes: `(batch, echo, y, z)`.
        echo_times: `(echo,)` seconds.
        variance: As in `NoiseFloor`.
        floor: `(batch, 1, y, z)`, the power of the floor in each voxel.
        weight: `(batch, 1, y, z)`, the weight of each residual; 0 where the images were masked.
    """

    magnitudes: Tensor
    echo_times: Tensor
    variance: float
    floor: Tensor
    weight: Tensor

    @property
    def first_train(self) -> slice:
        """The echoes whose S0 is in the decay maps."""
        return slice(None)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of one voxel's residuals."""
        return len(self.echo_times) - 2

    def levels(self, maps: Tensor) -> Tensor:
        """log S0 of each echo train, `(batch, train, y, z)`, for decay maps `(batch, 2, y, z)`."""
        return maps[:, :1]

    def log_echoes(self, maps: Tensor) -> Tensor:
        """The logarithm of the signal without noise, `(batch, echo, y, z)`."""
        return log_signal(maps, self.echo_times)

    def predict(self, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The power of the signal, the mean magnitude, and its variance over `variance`."""
        signal = self.log_echoes(maps).mul_(2).exp_()
        total = signal + self.floor
        share = 1 - self.floor / 2 / total
        mean = total.addcmul_(share, self.floor.clamp(max=self.variance), value=-1).sqrt_()
        return signal, mean, share

    def linearised(self, maps: Tensor) -> VoxelQuadratic:
        """The residual as a quadratic near `maps`. Far above the floor it is the paper's."""
        signal, mean, _ = self.predict(maps)
        slope = signal.div_(mean)
        pull = (self.magnitudes - mean).mul_(slope)
        # The curvature is raised so that no echo asks for more than a factor of e in one step.
        weights = slope.square_().maximum(pull)
        curvature, descent = self._moments(weights, pull)
        a, b, c = curvature.mul_(self.weight).unbind(1)
        level, rate = maps.unbind(1)
        at_maps = torch.stack([a * level + b * rate, b * level + c * rate], 1)
        matrix = torch.stack([a, b, b, c], 1).unflatten(1, (2, 2))
        return VoxelQuadratic(matrix, at_maps.addcmul_(descent, self.weight))

    def deviation(self, maps: Tensor) -> Tensor:
        """The standard deviation `(batch, y, z)` of a voxel's R2* × mean TE, under unit noise."""
        signal, mean, share = self.predict(maps)
        times = self.echo_times
        slope = signal.div_(mean).mul_(share.rsqrt_())
        return r2star_deviation(slope, times, times.new_full((len(maps),), 2**0.5)) * times.mean()

    def voxelwise_fit(self) -> Tensor:
        """The decay maps of each voxel by itself, by Gauss-Newton steps."""
        maps = self._start()
        for _ in range(_VOXELWISE_STEPS):
            maps = self.linearised(maps).prox(_DAMPING * self.variance + SIGNAL_FLOOR)(maps)
        return maps

    def _start(self) -> Tensor:
        """A log-linear fit of the echoes that are clear of the floor."""
        excess = self.magnitudes.square() - self.floor
        clear = excess > 2 * (2 * self.variance * self.floor).sqrt()
        clear[:, :2] = True
        magnitudes = excess.maximum(self.floor / 16 + self.variance / 16).sqrt()
        return log_linear_fit(magnitudes, self.echo_times, clear.to(magnitudes.dtype).cumprod(1))[0]

    def _moments(self, weights: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """The residual's curvature `(batch, 3, y, z)` and its descent `(batch, 2, y, z)`."""
        return self._sums(relative_times(self.echo_times).flatten(), weights, pull)

    @staticmethod
    def _sums(times: Tensor, weights: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        powers = torch.stack([torch.ones_like(times), -times, times**2])
        return _over_echoes(powers, weights), _over_echoes(powers[:2], pull)


def _over_echoes(rows: Tensor, images: Tensor) -> Tensor:
    return (rows @ images.flatten(2)).unflatten(2, images.shape[2:])
