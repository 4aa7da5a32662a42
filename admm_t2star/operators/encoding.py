"""The interface through which every solver sees the acquisition."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from admm_t2star.operators.convolution import Convolution, Factors


def combine_coils(images: Tensor, factors: Tensor) -> Tensor:
    """Σ images · factors over the coils of `(..., coil, y, z)`, without storing the products."""
    pairs = zip(images.unbind(-3), factors.unbind(-3), strict=True)
    total = torch.mul(*next(pairs))
    for image, factor in pairs:
        total.addcmul_(image, factor)
    return total


class Encoding(ABC):
    """The linear map A from echo images `(batch, echo, y, z)` to multi-coil samples.

    Samples are `(batch, echo, coil, ky, kz)` on a Cartesian grid and `(batch, echo, coil, sample)`
    off it. Gradients flow to images and samples; maps and sampling are constants.

    Attributes:
        maps: `(batch, coil, y, z)` complex coil sensitivities.
        mask: Bool, the acquired samples: shaped like the samples, without the coil axis.
    """

    maps: Tensor
    mask: Tensor

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, samples: Tensor) -> Tensor:
        """Aᴴ y."""

    @abstractmethod
    def to(self, device: torch.device) -> "Encoding":
        """The same operator on another device."""

    @abstractmethod
    def reweighted(self, maps: Tensor, radius: float) -> tuple["Encoding", Tensor]:
        """With other maps, and each sample scaled by 1/√(the samples within `radius` grid steps).

        Also returns those factors, shaped like `mask`, for the data to be scaled alike.
        """

    @property
    @abstractmethod
    def norm_squared(self) -> float:
        """An upper bound on the largest eigenvalue of AᴴA; near 1 for unit-norm maps."""

    @property
    @abstractmethod
    def sampling_rate(self) -> Tensor:
        """`(batch,)`, the fraction of the Cartesian grid that the samples amount to."""

    @property
    @abstractmethod
    def diversity(self) -> Tensor:
        """`(batch,)`, the k-space that any echo covers over what one covers; 1 for a fixed mask."""

    @cached_property
    def _peak_sensitivity(self) -> float:
        return float((self.maps * self.maps.conj()).real.sum(1).max())

    def normal(self, images: Tensor) -> Tensor:
        """AᴴA x, with a backward pass that saves nothing."""
        return _SelfAdjoint.apply(images, self)

    def energy(self, images: Tensor) -> Tensor:
        """‖A x‖² for each slice of the samples, without a graph."""
        if self._convolutions is None:
            return _inner_products(images, self._normal(images.detach()), len(self.mask))
        slices = zip(self._convolutions, self._factors, images.split(1), strict=True)
        return torch.stack([each.energy(maps, echoes, "image") for each, maps, echoes in slices])

    def with_maps(self, maps: Tensor) -> Self:
        """The same sampling and gains, and their tables, with other maps."""
        other = copy.copy(self)
        other.maps = maps.detach()
        for stale in ("_peak_sensitivity", "_factors"):
            vars(other).pop(stale, None)
        return other

    def coil_adjoint(self, echoes: Tensor, samples: Tensor) -> Tensor:
        """Bᴴ y, where B is A as a function of the maps `(coil, y, z)`, for a batch of one.

        Args:
            echoes: `(echo, y, z)`, held fixed.
            samples: `(echo, coil, ...)`.
        """
        return (self.coil_images(samples) * echoes[..., None, :, :].conj()).sum(-4)

    def coil_normal(self, echoes: Tensor, maps: Tensor) -> Tensor:
        """BᴴB s for the B of `coil_adjoint`, without a graph."""
        return self.coil_normal_for(echoes[None])(maps[None])[0]

    def coil_normal_for(self, echoes: Tensor) -> Callable[[Tensor], Tensor]:
        """`coil_normal` for many maps in turn. Both they and the echoes have the batch axis."""
        if (convolutions := self._convolutions) is None:
            return lambda maps: self.coil_adjoint(echoes, self.with_maps(maps).forward(echoes)[0])
        return partial(convolutions[0].between, Factors(echoes), echo="term")

    def _normal(self, images: Tensor) -> Tensor:
        """AᴴA x, called without a graph."""
        if self._convolutions is None:
            return self.adjoint(self.forward(images))
        slices = zip(self._convolutions, self._factors, images.split(1), strict=True)
        results = [each.between(maps, echoes, "image") for each, maps, echoes in slices]
        return results[0] if len(results) == 1 else torch.cat(results)

    def coil_images(self, samples: Tensor) -> Tensor:
        """The adjoint of the sampling alone, from `(echo, coil, ...)` to `(echo, coil, y, z)`."""
        flat = self.with_maps(torch.ones_like(self.maps[:1, :1]))
        return torch.stack([flat.adjoint(coil[None])[0] for coil in samples.split(1, 1)], 1)

    def _first_slice(self) -> "Encoding":
        """As a batch of one."""
        first = self.with_maps(self.maps[:1])
        first.mask = self.mask[:1]
        return first

    @property
    def _convolutions(self) -> Sequence[Convolution] | None:
        """For each slice of the batch, what AᴴA does to a coil's image, if it is a convolution."""
        return None

    @cached_property
    def _factors(self) -> list[Factors]:
        return [Factors(maps) for maps in self.maps.split(1)]


def _inner_products(first: Tensor, second: Tensor, count: int) -> Tensor:
    return (first.detach().conj() * second).real.reshape(count, -1).sum(1)


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, encoding: Encoding) -> Tensor:
        ctx.encoding = encoding
        return encoding._normal(images)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return ctx.encoding.normal(gradient), None
