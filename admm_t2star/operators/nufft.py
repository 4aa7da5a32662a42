"""Multi-coil SENSE along any 2D trajectory, through torchkbnufft."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.encoding import Encoding, converted, sum_over_coils
from admm_t2star.operators.off_grid import OffGridFourier

_POWER_ITERATIONS = 20
# The sparse matrices of this many samples take 0.3 GB.
_MOST_PRECOMPUTED = 400_000


def _norms(images: Tensor) -> Tensor:
    return torch.view_as_real(images).flatten(-3).norm(dim=-1)[..., None, None]


class Trajectory:
    """Sample positions with their density weights and Toeplitz kernels, shared by many slices.

    A weight is 1 for a sample on its own and 1/n where n samples share a cell of the Cartesian
    grid. AᴴA then has the spectrum of a Cartesian mask, and the same ADMM weights suit both.

    Args:
        points: `(echo, sample, 2)` in cycles per voxel (±0.5), ordered `(y, z)`.
        shape: Size of the image.
        mask: Bool `(echo, sample)`, the samples that were acquired.
        weights: `(echo, sample)`; by default measured from the density.
    """

    def __init__(
        self, points: Tensor, shape: tuple[int, int], mask: Tensor, weights: Tensor | None = None
    ) -> None:
        if points.abs().max() > 0.5 + 1e-4:
            raise InputError("the trajectory exceeds ±0.5 cycles per voxel; check its units")
        if not points.isfinite().all():
            raise InputError("the trajectory holds values that are not finite; check its file")
        self.points, self.shape, self.mask = points, shape, mask
        self._transforms = _transforms(points, shape)
        self._weigh(mask * (self._density_weights() if weights is None else weights))

    def _weigh(self, weights: Tensor) -> None:
        self.weights = weights
        self._thinned: dict[float, tuple[Trajectory, Tensor]] = {}
        self._gains = (weights / (self.shape[0] * self.shape[1])).sqrt()
        for stale in ("convolution", "norm_squared", "_own_spread"):
            vars(self).pop(stale, None)

    def thinned(self, radius: float) -> tuple["Trajectory", Tensor]:
        """A copy with each weight divided by the sum of those within `radius`, and 1/√(sums)."""
        if radius not in self._thinned:
            y, z = (torch.exp(-2 * (torch.pi * radius * axis) ** 2) for axis in self._offsets())
            window = 2 * torch.pi * radius**2 * y[:, None] * z
            counts = self._neighbours(self._own_spread, window)
            other = copy.copy(self)
            other._weigh(self.weights / counts)
            self._thinned[radius] = other, counts.rsqrt()
        return self._thinned[radius]

    def sample(self, images: Tensor, echo: int) -> Tensor:
        """From `(batch, coil, y, z)` to weighted samples `(batch, coil, sample)`."""
        return self._transforms[echo].forward(images) * self._gains[echo]

    def grid(self, samples: Tensor, echo: int) -> Tensor:
        """The adjoint of `sample`."""
        return self._transforms[echo].adjoint(samples * self._gains[echo])

    @cached_property
    def convolution(self) -> Convolution:
        """`grid` after `sample`, as one convolution on a grid of twice the size."""
        spread, doubled = torch.fft.ifftshift(self._own_spread, 2), [2 * n for n in self.shape]
        return Convolution(torch.fft.fft2(spread, doubled).real.contiguous())

    @cached_property
    def norm_squared(self) -> float:
        """The largest eigenvalue of `convolution`, by power iteration, plus 5%."""
        noise = torch.randn(
            len(self.points), *self.shape, generator=torch.Generator().manual_seed(0)
        )
        images = noise.to(self.points) + 0j
        for _ in range(_POWER_ITERATIONS):
            images = self.convolution(images / _norms(images).clamp(min=1e-20))
        return 1.05 * float(_norms(images).max())

    @cached_property
    def diversity(self) -> float:
        """The grid cells that any echo has samples in, over those that one has."""
        steps = (self.points * self.points.new_tensor(self.shape)).round().long()
        cells = steps[..., 0] * (2 * self.shape[1] + 1) + steps[..., 1]
        by_echo = [at[kept].unique() for at, kept in zip(cells, self.mask, strict=True)]
        return len(torch.cat(by_echo).unique()) * len(by_echo) / sum(map(len, by_echo))

    @cached_property
    def _own_spread(self) -> Tensor:
        return self._point_spread(self.weights)

    def _point_spread(self, weights: Tensor) -> Tensor:
        """`(echo, y, 2z)` at the offsets of `_offsets`, as two images side by side.

        The weights are real, so the offsets upwards mirror these and are counted in with them.
        """
        shares = weights[:, None] * self._shifts / (self.shape[0] * self.shape[1])
        pairs = zip(self._transforms, shares.split(1), strict=True)
        spread = torch.stack([torch.cat([*each.adjoint(x)[0]], 1) for each, x in pairs])
        spread[:, 1:] *= 2
        return spread

    @cached_property
    def _shifts(self) -> Tensor:
        """`(echo, 2, sample)`: phases that move an image to either half of `_point_spread`."""
        rows, columns = self.shape
        centres = [[rows // 2, columns // 2 - columns], [rows // 2, columns // 2]]
        turns = (self.points.new_tensor(centres) @ self.points.mT).frac()
        return torch.polar(torch.ones_like(turns), 2 * torch.pi * turns)

    def _density_weights(self) -> Tensor:
        # A triangle in the image is a squared sinc in k-space, which counts the samples in a cell.
        y, z = (1 - axis.abs() for axis in self._offsets())
        return 1 / self._neighbours(self._point_spread(self.mask.to(y)), y[:, None] * z)

    def _offsets(self) -> tuple[Tensor, Tensor]:
        """From one voxel to another, in fields of view: downwards, and to either side."""
        y, z = (torch.arange(-n, n).to(self.points) / n for n in self.shape)
        return y[self.shape[0] :], z

    def _neighbours(self, spread: Tensor, window: Tensor) -> Tensor:
        """At each sample, the summed weight of its neighbours, and at least 1.

        `spread` is the point spread of the weights. The transform of `window` says which are near.
        """
        halves = torch.stack((spread * window).chunk(2, 2), 1).split(1)
        sums = torch.cat([t.forward(x) for t, x in zip(self._transforms, halves, strict=True)])
        return (sums * self._shifts.conj()).real.sum(1).clamp(min=1)


def _transforms(points: Tensor, shape: tuple[int, int]) -> list[OffGridFourier]:
    """A transform for each echo. Echoes with the same points share one."""
    firsts = [next(n for n, other in enumerate(points) if other.equal(at)) for at in points]
    own = {
        echo: OffGridFourier(points[echo], shape, count * points.shape[1] <= _MOST_PRECOMPUTED)
        for count, echo in enumerate(dict.fromkeys(firsts), 1)
    }
    return [own[first] for first in firsts]


class NufftSense(Encoding):
    """A = √weights · NUFFT · maps. Measured samples go through `weigh` to match.

    Args:
        maps: `(batch, coil, y, z)` complex sensitivities, used as given.
        trajectory: Shared by the batch.
    """

    def __init__(self, maps: Tensor, trajectory: Trajectory) -> None:
        self.maps, self.trajectory = maps, trajectory
        self.mask = trajectory.mask.expand(len(maps), -1, -1)

    def weigh(self, measured: Tensor) -> Tensor:
        """Measured samples `(batch, echo, coil, sample)`, weighted as `forward` gives them."""
        return measured * self.trajectory.weights.sqrt()[:, None]

    def forward(self, images: Tensor) -> Tensor:
        per_echo = [
            self.trajectory.sample(image[:, None] * self.maps, echo)
            for echo, image in enumerate(images.unbind(1))
        ]
        return torch.stack(per_echo, 1)

    def adjoint(self, samples: Tensor) -> Tensor:
        # Not `self.coil_images`: in a subclass, that is derived from `adjoint`.
        return sum_over_coils(NufftSense.coil_images(self, samples).unbind(1), self.maps)

    def reweighted(self, maps: Tensor, radius: float) -> tuple["NufftSense", Tensor]:
        trajectory, factors = self.trajectory.thinned(radius)
        return NufftSense(maps, trajectory), factors.expand(self.mask.shape)

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "NufftSense":
        other, own = self._copy(lambda _, x: converted(x, device, dtype)), self.trajectory
        if (points := converted(own.points, device, dtype)) is not own.points:
            weights = converted(own.weights, device, dtype)
            other.trajectory = Trajectory(points, own.shape, own.mask.to(device), weights)
        return other

    def coil_images(self, samples: Tensor) -> Tensor:
        return torch.stack([self.trajectory.grid(s, e) for e, s in enumerate(samples.unbind(1))], 1)

    @property
    def norm_squared(self) -> Tensor:
        return self.trajectory.norm_squared * self._peak_sensitivity

    @property
    def sampling_rate(self) -> Tensor:
        cells = self.trajectory.weights.sum(1).mean()
        return (cells / self.maps[0, 0].numel()).expand(len(self.maps))

    @property
    def diversity(self) -> Tensor:
        return self.trajectory.points.new_full((len(self.maps),), self.trajectory.diversity)

    @property
    def _convolutions(self) -> list[Convolution]:
        return [self.trajectory.convolution] * len(self.maps)
