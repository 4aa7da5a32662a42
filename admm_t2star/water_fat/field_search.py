"""The field map without swaps of water and fat, by graph cuts from coarse to fine.

Each voxel's residual has a second minimum with water and fat swapped, and the smoothness of the
field decides between them. The residuals of small blocks are summed into ever larger ones
(Berglund and Skorpil 2017), and each grid's answer is the start on the next finer grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from admm_t2star.voxelwise.blocks import average_echoes, block_sum, coarser, fill, interpolate
from admm_t2star.voxelwise.model import EchoModel, power
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.tissue import find_signal, typical_signal
from admm_t2star.water_fat.jump_moves import FieldEnergy, Jumps

# Limits of the finest grid: blocks in a plane, and blocks times labels, which sets the memory.
_MOST_IN_PLANE, _MOST_ENTRIES = 128**2, 10**8
_FEWEST_BLOCKS = 100
# Costs as shares of a block's weight: of a swap against one neighbour, of a field far from zero,
# and of a swap against the guide. The second only settles what the data leave open.
_SMOOTHNESS, _OFF_CENTRE, _OFF_GUIDE = 0.1, 0.001, 0.3
_CENTRE_PPM = 3.0
# A block that leaves this share of its energy unexplained has half the weight.
_GOOD_FIT = 0.01
# A region is ambiguous if swapping it costs less than this share of its weight.
_MARGIN = 0.003


@dataclass(frozen=True)
class FieldSearch:
    """The outcome of `search_field`.

    Attributes:
        field_hz: `(x, y, z)` ψ in Hz, continuous and filled in over air. It is a start for
            `fit_voxels`. Under even echo spacing, a separate body may be whole periods off.
        ambiguous: `(x, y, z)` bool, the regions that fit about as well when swapped.
    """

    field_hz: np.ndarray
    ambiguous: np.ndarray


@dataclass(frozen=True)
class _Level:
    """Weighted residuals `(block, label)` of the blocks whose `weight` `(x, y, z)` is positive."""

    residuals: np.ndarray
    weight: np.ndarray
    spacing: np.ndarray

    def merged(self, factors: np.ndarray) -> "_Level":
        weight = block_sum(self.weight, factors)
        index = np.cumsum(weight > 0).reshape(weight.shape) - 1
        parents = index[tuple(np.array(np.nonzero(self.weight)) // factors[:, None])]
        summing = csr_array((np.ones(len(parents), np.float32), (parents, np.arange(len(parents)))))
        return _Level(summing @ self.residuals, weight, self.spacing * factors)

    def finest_spacing(self) -> float:
        return self.spacing[np.array(self.weight.shape) > 1].min(initial=self.spacing.max())


def search_field(
    echoes: np.ndarray,
    model: EchoModel,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    guide: np.ndarray | None = None,
) -> FieldSearch:
    """The smooth field under which water and fat fit the echoes.

    Args:
        echoes: `(echo, x, y, z)` complex, with the model's sign of precession and no odd-even
            phase. Any of the three axes may have one voxel.
        model: A water-fat model.
        voxel_size: Along x, y and z. Only the ratios matter.
        guide: `(x, y, z)` Hz, a field to stay near, such as that of the next slice; NaN where
            there is none.
    """
    shape, grid = echoes.shape[1:], ResidualGrid(model)
    spacing = np.array(voxel_size, float)
    signal, jumps = find_signal(echoes), Jumps.of(grid)
    factors = _finest_blocks(signal, spacing, len(grid.fields))
    blocks = average_echoes(echoes, factors)
    magnitude = np.sqrt(power(blocks).sum(0)) * block_sum(signal, factors)
    if not magnitude.any():
        return FieldSearch(np.zeros(shape, np.float32), np.zeros(shape, bool))
    # Weights stop at the typical signal, so that bright fat near a coil cannot outvote the rest.
    weight = np.minimum(magnitude / typical_signal(magnitude), 1).astype(np.float32)
    inside = weight > 0

    residuals = grid.residuals(blocks[:, inside])
    # Where no field fits, as at the edge of a lung, the field may jump at little cost.
    weight[inside] /= 1 + residuals.min(1).clip(0) / _GOOD_FIT
    residuals += _OFF_CENTRE * np.minimum((grid.fields / (_CENTRE_PPM * model.frequency)) ** 2, 1)
    if guide is not None:
        centres = guide[tuple(np.s_[::factor] for factor in factors)][inside]
        distance = grid.fields - centres[:, None]
        if model.period:
            distance -= model.period * np.rint(distance / model.period)
        swaps = np.nan_to_num(distance) / (jumps.swap * grid.step)
        residuals += _OFF_GUIDE * np.minimum(swaps**2, 1)
    residuals *= weight[inside][:, None]

    level = _Level(residuals, weight, spacing * factors)
    labels, energy = _solve(level, jumps, _SMOOTHNESS * level.finest_spacing())
    ambiguous = np.zeros(weight.shape, np.float32)
    ambiguous[inside] = energy.ambiguous(np.rint(labels[inside]).astype(int), _MARGIN)
    field = grid.fields[0] + grid.step * labels
    if model.period:
        field -= model.period * np.rint(np.average(field, weights=weight) / model.period)
    unsure = signal & (interpolate(ambiguous, factors, shape) > 0.5)
    return FieldSearch(interpolate(field.astype(np.float32), factors, shape, model.period), unsure)


def _finest_blocks(signal: np.ndarray, spacing: np.ndarray, labels: int) -> np.ndarray:
    """The smallest block sizes `(3,)` under which the grid stays within its limits."""
    factors, count = np.ones(3, int), signal.sum()
    while True:
        shape = -(-np.array(signal.shape) // factors)
        in_plane = shape.prod() // shape.min()
        if in_plane <= _MOST_IN_PLANE and count * labels <= _MOST_ENTRIES * factors.prod():
            return factors
        factors *= coarser(shape.tolist(), spacing * factors)


def _solve(level: _Level, jumps: Jumps, smoothness: float) -> tuple[np.ndarray, FieldEnergy]:
    """Labels `(x, y, z)`, filled in over air, from those of all coarser levels."""
    shape, inside = level.weight.shape, level.weight > 0
    if len(level.residuals) > _FEWEST_BLOCKS:
        factors = coarser(shape, level.spacing)
        labels = interpolate(_solve(level.merged(factors), jumps, smoothness)[0], factors, shape)
    else:
        labels = np.full(shape, level.residuals.shape[1] // 2, np.float32)
    # A swap's boundary costs the same on every level, and less across thick slices.
    coupling = smoothness * level.finest_spacing() / level.spacing**2
    energy = FieldEnergy(level.residuals, level.weight, coupling, jumps)
    labels[inside] = energy.minimise(np.rint(labels[inside]).astype(int))
    return fill(labels, level.weight, level.spacing), energy
