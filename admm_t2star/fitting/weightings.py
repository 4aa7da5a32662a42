"""Several echo trains with one R2* and an S0 each, as in multi-parameter mapping (ESTATICS).

The decay maps hold the first train's S0. Given R2*, the S0 of any other train has a closed form,
so it is eliminated, and that train adds only to what is known of R2*.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.fitting.floor_model import Decays

_TINY = 1e-12


@dataclass(frozen=True)
class WeightedDecays(Decays):
    """`Decays` whose echo axis holds one train after another.

    Attributes:
        trains: The number of echoes in each.
    """

    trains: tuple[int, ...]

    @property
    def first_train(self) -> slice:
        return slice(self.trains[0])

    @property
    def freedom(self) -> int:
        return len(self.echo_times) - 1 - len(self.trains)

    def levels(self, maps: Tensor) -> Tensor:
        """log S0 of each train, `(batch, train, y, z)`, for decay maps `(batch, 2, y, z)`."""
        found = [maps[:, :1]]
        for magnitudes, times in self._split(self.magnitudes)[1:]:
            # The floor adds to the power of the signal, so powers are fitted.
            decay = torch.exp(-2 * ((times - times[0]) * maps[:, 1:]).clamp(-8, 16))
            excess = ((magnitudes.square() - self.floor) * decay).sum(1, keepdim=True)
            start = (excess / decay.square().sum(1, keepdim=True)).clamp(min=self.variance / 16)
            found.append(start.log() / 2 + times[0] * maps[:, 1:])
        return torch.cat(found, 1)

    def log_echoes(self, maps: Tensor) -> Tensor:
        pairs = zip(self.levels(maps).split(1, 1), self._split(self.magnitudes), strict=True)
        echoes = [level - times * maps[:, 1:] for level, (_, times) in pairs]
        return torch.cat(echoes, 1).clamp(-12, 12)

    def deviation(self, maps: Tensor) -> Tensor:
        signal, mean, share = self.predict(maps)
        trains = self._split(signal.div_(mean).square_().div_(share))
        spreads = [(weights * _centred(times, weights) ** 2).sum(1) for weights, times in trains]
        return (torch.stack(spreads).sum(0) + _TINY).rsqrt()

    def _moments(self, weights: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        (own, times), *others = self._split(weights)
        first_pull, *other_pulls = pull.split(self.trains, 1)
        curvature, slope = self._sums(times.flatten(), own, first_pull)
        for (own, times), force in zip(others, other_pulls, strict=True):
            offsets = _centred(times, own)
            curvature[:, 2] += (own * offsets**2).sum(1)
            slope[:, 1] -= (force * offsets).sum(1)
        return curvature, slope

    def _start(self) -> Tensor:
        magnitudes, times = self.magnitudes[:, self.first_train], self.echo_times[self.first_train]
        maps = Decays(magnitudes, times, self.variance, self.floor, self.weight)._start()
        maps[:, 1] *= self.echo_times.mean() / times.mean()
        return maps

    def _split(self, images: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each train's images, and its times `(echo, 1, 1)` in units of the mean of all."""
        times = (self.echo_times / self.echo_times.mean()).view(-1, 1, 1)
        return list(zip(images.split(self.trains, 1), times.split(self.trains), strict=True))


def _centred(times: Tensor, weights: Tensor) -> Tensor:
    total = weights.sum(1, keepdim=True) + _TINY**2
    return times - (weights * times).sum(1, keepdim=True) / total
