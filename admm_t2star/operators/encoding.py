"""The interface through which every solver sees the acquisition."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from admm_t2star.kernels.compiled import in_graph
from admm_t2star.operators.convolution import Convolution, Factors
from admm_t2star.operators.elementwise import inner, per_slice, power
from admm_t2star.operators.linear import apply_linear


def combine_coils(images: Tensor, factors: Tensor) -> Tensor:
    """Σ images · factors over the coils of `(..., coil, y, z)`, without storing the products."""
    pairs = zip(images.unbind(-3), factors.unbind(-3), strict=True)
    total = torch.mul(*next(pairs))
    for image, factor in pairs:
        total.addcmul_(image, factor)
    return total


def converted(
    tensor: Tensor, device: torch.device | str | None, dtype: torch.dtype | None
) -> Tensor:
    """On `device`, and in the precision of the real `dtype`. Bools and integers keep their type."""
    if dtype is None or not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.to(device)
    return tensor.to(device, dtype.to_complex() if tensor.is_complex() else dtype)


def sum_over_coils(echoes: Iterable[Tensor], maps: Tensor) -> Tensor:
    """Σ coil image · conj(map): from each echo's `(batch, coil, y, z)` to `(batch, echo, y, z)`."""
    conjugates = maps.conj().resolve_conj()
    return torch.stack([combine_coils(echo, conjugates) for echo in echoes], 1)


def sum_over_echoes(coil_images: Tensor, echoes: Tensor) -> Tensor:
    """Σ coil image · conj(echo): from `(batch, echo, coil, y, z)` to `(batch, coil, y, z)`."""
    return combine_coils(coil_images.transpose(1, 2), echoes.conj().resolve_conj()[:, None])


class Encoding(ABC):
    """The linear map A from echo images `(batch, echo, y, z)` to multi-coil samples.

    Samples are `(batch, echo, coil, ky, kz)` on a Cartesian grid and `(batch, echo, coil, sample)`
    off it. Gradients flow to images, samples, maps and a float mask, but not to a trajectory.

    Attributes:
        maps: `(batch, coil, y, z)` complex coil sensitivities.
        mask: Nonzero where a sample was acquired; shaped like the samples, without the coil axis.
    """

    maps: Tensor
    mask: Tensor

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor:
        """A x: from complex images `(batch, echo, y, z)` to samples."""

    @abstractmethod
    def adjoint(self, samples: Tensor) -> Tensor:
        """Aᴴ y: from samples to complex images `(batch, echo, y, z)`."""

    @abstractmethod
    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "Encoding":
        """The same operator on another device, or in the precision of another real dtype."""

    @abstractmethod
    def select(self, index: int) -> "Encoding":
        """One slice, as a batch of one."""

    @abstractmethod
    def coil_images(self, samples: Tensor) -> Tensor:
        """The adjoint of the sampling alone: from samples to `(batch, echo, coil, y, z)`."""

    @abstractmethod
    def reweighted(self, maps: Tensor, radius: float) -> tuple["Encoding", Tensor]:
        """A copy with other maps, and each sample scaled by 1/√(samples within `radius` steps).

        Also returns those factors, shaped like `mask`, for the data to be scaled alike.
        """

    @property
    @abstractmethod
    def norm_squared(self) -> Tensor:
        """`(batch,)`, a bound on the largest eigenvalue of AᴴA; near 1 for unit-norm maps."""

    @property
    @abstractmethod
    def sampling_rate(self) -> Tensor:
        """`(batch,)`, the fraction of the Cartesian grid that the samples amount to."""

    @property
    @abstractmethod
    def diversity(self) -> Tensor:
        """`(batch,)`, the k-space that any echo covers over what one covers; 1 for a fixed mask."""

    @property
    def covered(self) -> Tensor:
        """`(batch, ky, kz)`: 1 where any echo has a sample. By default they spread evenly."""
        share = (self.sampling_rate * self.diversity).clamp(max=1)
        return share.view(-1, 1, 1).expand(-1, *self.maps.shape[2:])

    def normal(self, images: Tensor) -> Tensor:
        """AᴴA x, for complex images `(batch, echo, y, z)`."""
        if in_graph(self.maps, self.mask):
            # The coil images are recomputed in the backward pass, since they would fill the memory.
            return checkpoint(lambda x: self.adjoint(self.forward(x)), images, use_reentrant=False)
        return apply_linear(self._normal, self._normal, images)

    def energy(self, images: Tensor) -> Tensor:
        """‖A x‖² of each slice, `(batch, 1, 1, 1)`. Without a graph, half the work of AᴴA."""
        if in_graph(images, self.maps, self.mask) or self._convolutions is None:
            return per_slice(inner(images, self.normal(images)), len(self.mask))
        energies = [each.energy(maps, x, "image") for each, maps, x in self._by_slice(images)]
        return torch.stack(energies).view(-1, 1, 1, 1)

    def with_maps(self, maps: Tensor) -> Self:
        """The same sampling with other sensitivities `(batch, coil, y, z)`."""
        other = copy.copy(self)
        other.maps = maps
        vars(other).pop("_factors", None)
        return other

    def coil_normal(self, echoes: Tensor) -> Callable[[Tensor], Tensor]:
        """BᴴB, where B is A as a function of the maps, for fixed echoes `(batch, echo, y, z)`."""
        swapped = self.with_maps(echoes)

        def in_torch(maps: Tensor) -> Tensor:
            return sum_over_echoes(self.coil_images(self.with_maps(maps).forward(echoes)), echoes)

        def apply(maps: Tensor) -> Tensor:
            if in_graph(echoes, maps, self.mask) or self._convolutions is None:
                return checkpoint(in_torch, maps, use_reentrant=False)
            return _joined([each.between(f, x, "term") for each, f, x in swapped._by_slice(maps)])

        return apply

    def _normal(self, images: Tensor) -> Tensor:
        """AᴴA x, called without a graph."""
        if self._convolutions is None:
            return self.adjoint(self.forward(images))
        return _joined([each.between(maps, x, "image") for each, maps, x in self._by_slice(images)])

    @property
    def _peak_sensitivity(self) -> Tensor:
        return power(self.maps).sum(1).amax((1, 2))

    @property
    def _convolutions(self) -> Sequence[Convolution] | None:
        """For each slice of the batch, what AᴴA does to a coil's image, if it is a convolution."""
        return None

    @cached_property
    def _factors(self) -> list[Factors]:
        return [Factors(maps) for maps in self.maps.chunk(len(self.mask))]

    def _by_slice(self, images: Tensor) -> Iterator[tuple[Convolution, Factors, Tensor]]:
        assert self._convolutions is not None
        return zip(self._convolutions, self._factors, images.chunk(len(self.mask)), strict=True)


def _joined(slices: list[Tensor]) -> Tensor:
    return slices[0] if len(slices) == 1 else torch.cat(slices)
