"""A few hundred voxels of tissue, from which to learn what holds for a whole scan."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.voxelwise.blocks import average_echoes, coarser
from admm_t2star.voxelwise.phases import COMMON_PHASE, Phases
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.tissue import typical_signal
from admm_t2star.voxelwise.voxel_fit import VoxelFit, fit_voxels

# A voxel is bright above this share of the typical signal.
_BRIGHT = 0.3
_MOST_DOUBLINGS, _FEWEST_BLOCKS, _LONG_AXIS = 2, 400, 128


@dataclass(frozen=True)
class Sample:
    """Bright voxels, each averaged with its neighbours against noise and scaled to unit energy.

    Attributes:
        echoes: `(echo, voxel)` complex.
        positions: `(3, voxel)`, as from `coordinates`.
    """

    echoes: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(cls, echoes: np.ndarray, count: int) -> "Sample":
        """At most `count` voxels of complex `(echo, x, y, z)` echoes."""
        shape = np.array(echoes.shape[1:])
        factors, tissue = np.ones(3, int), bright_voxels(echoes).sum()
        for _ in range(_MOST_DOUBLINGS):
            # A short axis is likely one of thick slices, so it is left alone.
            doubled = factors * coarser(shape.tolist(), factors / shape.clip(max=_LONG_AXIS))
            factors = doubled if tissue >= _FEWEST_BLOCKS * doubled.prod() else factors
        blocks = average_echoes(echoes, factors)
        indices = sample_indices(bright_voxels(blocks), count)
        values = at(blocks, indices).astype(complex)
        centres = factors[:, None] * (np.array(indices) + 0.5) - 0.5
        unit = (values / np.linalg.norm(values, axis=0)).astype(np.complex64)
        return cls(unit, coordinates(centres, shape[:, None]))


def coordinates(indices: np.ndarray, size: np.ndarray | int) -> np.ndarray:
    """Indices along an axis of `size` voxels, as positions from -1 to 1 over the field of view."""
    return (indices - size // 2) / (size / 2)


def bright_voxels(echoes: np.ndarray) -> np.ndarray:
    """Bool `(...)`, where real or complex echoes `(echo, ...)` are well above typical air."""
    magnitude = abs(echoes[:3]).max(0)
    return magnitude > _BRIGHT * typical_signal(magnitude)


def sample_indices(mask: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The indices, an array for each axis, of at most `count` of a mask's voxels. It is seeded."""
    inside = np.flatnonzero(mask)
    chosen = np.random.default_rng(0).choice(inside, min(count, len(inside)), replace=False)
    return np.unravel_index(chosen, mask.shape)


def at(echoes: np.ndarray, indices: tuple[np.ndarray, ...]) -> np.ndarray:
    """The echoes `(echo, voxel)` of `(echo, ...)` at indices from `sample_indices`."""
    return np.stack([echo[indices] for echo in echoes])


def best_fit(echoes: np.ndarray, grid: ResidualGrid, phases: Phases = COMMON_PHASE) -> VoxelFit:
    """The fit of each of `(echo, voxel)` at the field that suits it best, swapped or not."""
    starts = grid.deepest_minima(echoes)
    both = fit_voxels(np.stack([echoes, echoes], 1), grid.model, starts, phases=phases)
    better = both.squared_residual.argmin(0), np.arange(echoes.shape[1])
    maps = {name: x[..., *better] for name, x in vars(both).items() if isinstance(x, np.ndarray)}
    return VoxelFit(**maps, degrees_of_freedom=both.degrees_of_freedom)


def thinned(image: np.ndarray, most: int = 2**18) -> np.ndarray:
    """About `most` evenly spaced voxels as a flat array of floats, with 0 for NaN and infinity."""
    step = image.size // most | 1  # odd, so that it does not keep to a few columns
    values = image.ravel("F")[::step]
    return np.nan_to_num(
        abs(values) if values.dtype.kind == "c" else values, posinf=0, neginf=0
    ).astype(float)
