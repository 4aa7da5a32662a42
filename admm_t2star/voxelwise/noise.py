"""The noise that a fit's residual shows, and the intervals that follow from it."""

import numpy as np

from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.voxel_fit import VoxelFit, fit_voxels

# The half-width of a normal 90% interval, in standard deviations.
_NINETY_PERCENT = 1.645
_REACH = 3
_TABLE = 33


def noise_level(fit: VoxelFit, tissue: np.ndarray | None = None) -> float:
    """The noise's standard deviation in a real or an imaginary part, in the echoes' units.

    It is from the median residual, so a minority of voxels that miss the model do not raise it.

    Args:
        fit: A fit with at least one degree of freedom.
        tissue: Bool, the voxels to use; by default all.
    """
    squares = fit.squared_residual if tissue is None else fit.squared_residual[tissue]
    freedom = fit.degrees_of_freedom
    median_of_chi_squared = freedom * (1 - 2 / (9 * freedom)) ** 3
    return float(np.sqrt(np.median(squares) / median_of_chi_squared)) if squares.size else 0.0


def half_widths(fit: VoxelFit, tissue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The half-widths `(x, y, z)` of 90% intervals for R2* in 1/s and for fat in percent.

    The noise is pooled over the tissue in 7 × 7 voxels, as coils and parallel imaging make it
    vary. The intervals cover noise, and neither a swap nor a wrong spectrum.

    Args:
        fit: The fit of a volume, with at least one degree of freedom.
        tissue: `(x, y, z)` bool.
    """
    weight = np.where(tissue, np.float32(1), np.float32(1e-3)) * (fit.squared_residual > 0)
    freedom = fit.degrees_of_freedom * local_sum(weight, _REACH)
    variance = local_sum(weight * fit.squared_residual, _REACH) / (freedom + 1e-9)
    factor = _NINETY_PERCENT * np.sqrt(variance)
    return factor * fit.r2star_deviation, np.minimum(factor * fit.fraction_deviation, 100)


def fraction_over_r2star(
    model: EchoModel, fat_fraction: np.ndarray, r2star: np.ndarray
) -> np.ndarray:
    """The error of the fat fraction in percent that goes with an error of 1/s in R2*.

    It is the ratio of their Cramér-Rao bounds, which holds for any error that is alike in all
    echoes. It is looked up in a table.

    Args:
        model: A water-fat model.
        fat_fraction: `(...)` percent.
        r2star: `(...)` in 1/s.
    """
    steps = np.linspace(0, 1, _TABLE, dtype=np.float32)
    fastest = model.r2star_range[1]
    shares, rates = np.meshgrid(steps, fastest * steps**2, indexing="ij")
    echoes = model.echoes(np.stack([1 - shares, shares]), 0 * rates, rates)
    fit = fit_voxels(echoes, model, 0 * rates)
    places = np.stack([fat_fraction / 100, np.sqrt(r2star.clip(0) / fastest)]).clip(0, 1)
    row, column = np.rint(places * (_TABLE - 1)).astype(int)
    return (fit.fraction_deviation / fit.r2star_deviation)[row, column]
