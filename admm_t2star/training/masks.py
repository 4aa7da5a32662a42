"""Which samples of a scan one training step gets to see."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.calibration.region import LARGEST
from admm_t2star.evaluation.masks import Undersampling, random_readouts
from admm_t2star.pipeline.recon.slices import SliceData


@dataclass(frozen=True)
class MaskDesign(Undersampling):
    """Draws the masks of training. configs/sampling/poisson.yaml explains the attributes."""

    held_out: float = 0.15

    def undersample(self, data: SliceData, rng: np.random.Generator) -> np.ndarray:
        if self.rate == 1:
            return np.ones(data.sample_shape, bool)
        return self.draw(data.matrix, data.sample_shape[0], data.trajectory, rng)

    def hold_out(self, data: SliceData, rng: np.random.Generator) -> np.ndarray:
        """Samples to predict from the others: never the centre, and whole lines if that is how
        the scan was undersampled."""
        if data.trajectory is not None:
            return random_readouts(data.trajectory, self.held_out, rng)
        acquired, outside, shape = _layout(data)
        return acquired & outside & (rng.random(shape) < self.held_out)


def never_held_out(data: SliceData) -> np.ndarray | None:
    """The acquired centre of a Cartesian slice. None if an echo has none, or for readouts."""
    if data.trajectory is not None:
        return None
    acquired, outside, _ = _layout(data)
    centre = acquired & ~outside
    return centre if centre.any((1, 2)).all() else None


def _layout(data: SliceData) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """What was acquired, what lies outside the centre, and the shape of one draw."""
    acquired = np.zeros(data.sample_shape, bool)
    acquired.flat[data.positions] = True
    shape, outside = [len(acquired)], np.zeros((1, 1), bool)
    for axis, size in enumerate(data.matrix, 1):
        whole_lines = (acquired.all(axis) == acquired.any(axis)).all() and not acquired.all()
        shape.append(1 if whole_lines else size)
        if not whole_lines:
            beyond = np.abs(np.arange(size) - size // 2) > min(LARGEST // 2, size // 8)
            outside = outside | np.expand_dims(beyond, 2 - axis)
    return acquired, outside, shape


def mirrored(mask: np.ndarray) -> np.ndarray:
    """Another mask of the same design: the echoes reversed, and reflected through the centre."""
    if mask.ndim == 2:
        return mask[::-1]
    return np.roll(mask[::-1, ::-1, ::-1], [1 - size % 2 for size in mask.shape[1:]], (1, 2))
