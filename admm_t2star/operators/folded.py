"""Soft SENSE: several sets of maps, for voxels into which other tissue has folded."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from admm_t2star.operators.convolution import Factors
from admm_t2star.operators.encoding import Encoding


class FoldedSense(Encoding):
    """A x = Σ over the sets of A_set x_set: the batch axis of the images holds the sets.

    Images are `(set, echo, y, z)` and maps `(set, coil, y, z)`; the mask and the samples have a
    batch of one. `coil_normal` and `coil_adjoint` take and give their images with the set first.

    Args:
        encoding: The sampling and the gains, as those of its first slice.
        maps: The sets of maps; by default the batch of `encoding`.
    """

    def __init__(self, encoding: Encoding, maps: Tensor | None = None) -> None:
        self.maps = (encoding.maps if maps is None else maps).detach()
        self._single = encoding._first_slice()
        self.mask = self._single.mask

    def forward(self, images: Tensor) -> Tensor:
        pairs = zip(self._sets(), images.split(1), strict=True)
        first, *others = (encoding.forward(echoes) for encoding, echoes in pairs)
        return sum(others, first)

    def adjoint(self, samples: Tensor) -> Tensor:
        return torch.cat([encoding.adjoint(samples) for encoding in self._sets()])

    def reweighted(self, maps: Tensor, radius: float) -> tuple["FoldedSense", Tensor]:
        single, factors = self._single.reweighted(maps[:1], radius)
        return FoldedSense(single, maps), factors

    def to(self, device: torch.device) -> "FoldedSense":
        return FoldedSense(self._single.to(device), self.maps.to(device))

    @property
    def norm_squared(self) -> float:
        # With one flat map, the bound is that of the sampling alone.
        flat = self._single.with_maps(torch.ones_like(self.maps[:1, :1]))
        return flat.norm_squared * self._peak_sensitivity

    @property
    def sampling_rate(self) -> Tensor:
        return self._single.sampling_rate.expand(len(self.maps))

    @property
    def diversity(self) -> Tensor:
        return self._single.diversity.expand(len(self.maps))

    def energy(self, images: Tensor) -> Tensor:
        if (convolutions := self._single._convolutions) is None:
            return super().energy(images)
        return convolutions[0].energy(self._factors[0], images, "image")[None]

    def coil_normal(self, echoes: Tensor, maps: Tensor) -> Tensor:
        return self.coil_normal_for(echoes)(maps)

    def coil_normal_for(self, echoes: Tensor) -> Callable[[Tensor], Tensor]:
        own = self._single._convolutions is None
        return super().coil_normal_for(echoes) if own else self._single.coil_normal_for(echoes)

    @cached_property
    def _peak_sensitivity(self) -> float:
        """Gershgorin's bound on each voxel's Gram matrix; exact for orthogonal sets."""
        gram = (self.maps[:, None].conj() * self.maps).sum(2)
        return float(gram.abs().sum(1).max())

    @cached_property
    def _factors(self) -> list[Factors]:
        return [Factors(self.maps)]

    def _normal(self, images: Tensor) -> Tensor:
        if (convolutions := self._single._convolutions) is None:
            return self.adjoint(self.forward(images))
        return convolutions[0].between(self._factors[0], images, "image")

    def coil_images(self, samples: Tensor) -> Tensor:
        return self._single.coil_images(samples)

    def _sets(self) -> list[Encoding]:
        return [self._single.with_maps(maps) for maps in self.maps.split(1)]
