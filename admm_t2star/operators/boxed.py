"""SENSE for an object that fills only a box within the field of view."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.encoding import Encoding, sum_over_coils


@dataclass(frozen=True)
class Box:
    """Some `rows` and `columns` of images whose last two axes are `matrix`."""

    rows: range
    columns: range
    matrix: tuple[int, int]

    def cut(self, images: Tensor) -> Tensor:
        """The part of `(..., y, z)` images that lies in the box, as a view."""
        y, z = self.rows, self.columns
        return images[..., y.start : y.stop, z.start : z.stop]

    def padded(self, images: Tensor) -> Tensor:
        """Images of the box, with zeros around them."""
        (y, z), (rows, columns) = (self.rows, self.columns), self.matrix
        return functional.pad(images, (z.start, columns - z.stop, y.start, rows - y.stop))


class BoxedSense(Encoding):
    """An encoding of images that are zero outside a box, which alone is stored.

    Args:
        encoding: The acquisition of the whole field of view.
        box: Images and maps have its size.
    """

    def __init__(self, encoding: Encoding, box: Box) -> None:
        super().__init__(box.cut(encoding.maps).contiguous(), encoding.mask)
        self._whole, self._box = encoding, box

    def forward(self, images: Tensor) -> Tensor:
        whole = self._whole.with_maps(self._box.padded(self.maps))
        return whole.forward(self._box.padded(images))

    def adjoint(self, samples: Tensor) -> Tensor:
        return sum_over_coils(self.coil_images(samples).unbind(1), self.maps)

    def coil_images(self, samples: Tensor) -> Tensor:
        return self._box.cut(self._whole.coil_images(samples))

    def reweighted(self, maps: Tensor, radius: float) -> tuple["BoxedSense", Tensor]:
        whole, factors = self._whole.reweighted(self._box.padded(maps), radius)
        return BoxedSense(whole, self._box), factors

    @property
    def norm_squared(self) -> Tensor:
        return self._peak_sensitivity

    @property
    def covered(self) -> Tensor:
        return self._whole.covered

    def _in_any_echo(self) -> Tensor:
        return self._whole._in_any_echo()

    @property
    def _convolutions(self) -> Sequence[Convolution] | None:
        # A convolution commutes with shifts, so the box may as well lie in a corner.
        return self._whole._convolutions
