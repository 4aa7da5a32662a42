"""Soft SENSE: several sets of maps, for voxels into which other tissue has folded."""

from collections.abc import Sequence

import torch
from torch import Tensor

from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.encoding import Encoding, converted


class FoldedSense(Encoding):
    """A x = Σ over the sets of A_set x_set: the batch axis of the images holds the sets.

    Images are `(set, echo, y, z)` and maps `(set, coil, y, z)`; the mask and the samples have a
    batch of one.

    Args:
        encoding: The sampling and the gains, as those of its first slice.
        maps: The sets of maps; by default the batch of `encoding`.
    """

    def __init__(self, encoding: Encoding, maps: Tensor | None = None) -> None:
        self.maps = encoding.maps if maps is None else maps
        self._single = encoding.select(0)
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

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "FoldedSense":
        return FoldedSense(self._single.to(device, dtype), converted(self.maps, device, dtype))

    def select(self, index: int) -> "FoldedSense":
        return self

    def coil_images(self, samples: Tensor) -> Tensor:
        return self._single.coil_images(samples)

    @property
    def norm_squared(self) -> Tensor:
        # With one flat map, the bound is that of the sampling alone.
        flat = self._single.with_maps(torch.ones_like(self.maps[:1, :1]))
        # Gershgorin's bound on each voxel's Gram matrix is exact for orthogonal sets.
        gram = (self.maps[:, None].conj() * self.maps).sum(2)
        return flat.norm_squared * gram.abs().sum(1).max()

    @property
    def sampling_rate(self) -> Tensor:
        return self._single.sampling_rate.expand(len(self.maps))

    @property
    def diversity(self) -> Tensor:
        return self._single.diversity.expand(len(self.maps))

    @property
    def covered(self) -> Tensor:
        return self._single.covered

    @property
    def _convolutions(self) -> Sequence[Convolution] | None:
        return self._single._convolutions

    def _sets(self) -> list[Encoding]:
        return [self._single.with_maps(maps) for maps in self.maps.split(1)]
