"""The acquired and the wanted field of view, as a scanner's header states them."""

from dataclasses import dataclass
from typing import NamedTuple

from admm_t2star.data import limits


class View(NamedTuple):
    """How one axis of the encoded image becomes the written one."""

    interpolated: int
    kept: int
    spacing: float


@dataclass(frozen=True)
class EncodedSpace:
    """Sizes along (readout, phase, partition).

    Attributes:
        matrix: The encoded grid, with oversampling.
        fov: Its field of view.
        recon_matrix: The image that the scanner would make.
        recon_fov: Its field of view.
        in_millimetres: False if the fields of view are only right relative to each other.
    """

    matrix: tuple[int, ...]
    fov: tuple[float, ...]
    recon_matrix: tuple[int, ...]
    recon_fov: tuple[float, ...]
    in_millimetres: bool = True

    def __post_init__(self) -> None:
        for size in (*self.matrix, *self.recon_matrix):
            limits.check_size("points along an axis", size, 2**16)

    def view(self, axis: int, size: int, *, interpolate: bool = True) -> View:
        """For a k-space grid of `size` points, whose spacing the encoded field of view fixes."""
        share = min(self.recon_fov[axis] / self.fov[axis], 1)
        if interpolate:
            size = max(size, round(self.recon_matrix[axis] * self.fov[axis] / self.recon_fov[axis]))
            limits.check_size("points along an axis", size, limits.MAX_MATRIX)
        return View(size, max(round(size * share), 1), self.fov[axis] / size)
