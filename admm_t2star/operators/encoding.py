"""The interface through which every solver sees the acquisition."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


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

    @abstractmethod
    def _normal(self, images: Tensor) -> Tensor:
        """AᴴA x, called without a graph."""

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


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, encoding: Encoding) -> Tensor:
        ctx.encoding = encoding
        return encoding._normal(images)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return ctx.encoding.normal(gradient), None
