"""Making the slices of a volume agree on water and fat, after each was solved by itself."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.water_fat.jump_moves import Jumps

# Two slices disagree if this share of the tissue that they have in common is swapped.
_DISAGREEING = 0.01


def swapped_shares(fields: np.ndarray, weights: np.ndarray, model: EchoModel) -> np.ndarray:
    """The share `(slice - 1,)` of their common weight in which neighbours differ by a swap.

    Args:
        fields: `(slice, ...)` ψ in Hz, all under one sign of precession. Whole periods are ignored.
        weights: `(slice, ...)`, such as W + F, and zero in air.
        model: A water-fat model.
    """
    shares, swap = np.zeros(len(fields) - 1), _swap_hz(model)
    for index in range(len(shares)):
        step, common = fields[index + 1] - fields[index], weights[index : index + 2].min(0)
        if model.period:
            step -= model.period * np.rint(step / model.period)
        shares[index] = common[abs(step) > 2 * swap / 3].sum() / (common.sum() or 1)
    return shares


def reconcile_slices(
    fields: np.ndarray,
    weights: np.ndarray,
    model: EchoModel,
    solve_again: Callable[[int, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, list[int]]:
    """Trust the heaviest run of slices that agree, and work outwards from it.

    A slice that disagrees with its inner neighbour is solved again, once, guided by that neighbour.

    Args:
        fields: `(slice, ...)` ψ in Hz, all under one sign of precession.
        weights: `(slice, ...)`, such as W + F, and zero in air.
        model: A water-fat model.
        solve_again: From a slice's index and a `guide` for `search_field`, which has the shape of
            a slice, to that slice's new field in Hz.

    Returns:
        The fields, and the indices of the slices that were solved again.
    """
    fields, solved = fields.copy(), []
    runs = np.r_[0, np.cumsum(swapped_shares(fields, weights, model) > _DISAGREEING)]
    heaviest = np.bincount(runs, weights.reshape(len(weights), -1).sum(1)).argmax()
    start = int(np.searchsorted(runs, heaviest))
    upwards = [(index - 1, index) for index in range(start + 1, len(fields))]
    for inner, index in upwards + [(index + 1, index) for index in reversed(range(start))]:
        pair = [inner, index]
        if swapped_shares(fields[pair], weights[pair], model)[0] > _DISAGREEING:
            fields[index] = solve_again(index, np.where(weights[inner] > 0, fields[inner], np.nan))
            solved.append(index)
    return fields, solved


@lru_cache(maxsize=1)
def _swap_hz(model: EchoModel) -> float:
    """The least error of a field under which water and fat are swapped."""
    grid = ResidualGrid(model)
    return Jumps.of(grid).swap * grid.step
