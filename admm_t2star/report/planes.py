"""How a volume is cut into pictures."""

from dataclasses import dataclass

import numpy as np

_TOWARDS = ("LR", "PA", "IS")


@dataclass(frozen=True)
class Planes:
    """The planes across one axis of a volume.

    Attributes:
        axis: The axis that counts the planes.
        order: The axes that run down and across a picture.
        steps: For each axis of `order`, -1 if it is reversed and otherwise 1.
        aspect: The height of a pixel over its width.
        bearings: Where the picture's top and left lie; empty if unknown.
    """

    axis: int
    order: tuple[int, int]
    steps: tuple[int, int] = (1, 1)
    aspect: float = 1.0
    bearings: str = ""

    @classmethod
    def across(
        cls, axis: int, affine: np.ndarray | None, voxel_size: tuple[float, ...] | None
    ) -> "Planes":
        """With an affine, in radiological view: head or front up, patient's right on the left."""
        down, right = (other for other in range(3) if other != axis)
        sizes = np.asarray(voxel_size or (1, 1, 1))
        if affine is not None:
            sizes = np.linalg.norm(affine[:3, :3], axis=0)
        if not (sizes[[down, right]] > 0).all():
            return cls(axis, (down, right))
        if affine is None:
            return cls(axis, (down, right), aspect=sizes[down] / sizes[right])
        nearest = np.abs(affine[:3, :3]).argmax(0)
        if nearest[down] < nearest[right]:
            down, right = right, down
        up, left = (-1 if affine[nearest[a], a] > 0 else 1 for a in (down, right))
        bearings = f"{_TOWARDS[nearest[down]][1]} is up, {_TOWARDS[nearest[right]][1]} is left"
        return cls(axis, (down, right), (up, left), sizes[down] / sizes[right], bearings)

    def cut(self, volume: np.ndarray, index: int) -> np.ndarray:
        return volume.transpose(self.axis, *self.order)[index, :: self.steps[0], :: self.steps[1]]
