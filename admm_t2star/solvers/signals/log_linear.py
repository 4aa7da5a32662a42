"""The paper's weighted fit of one exponential, which is linear in the logarithm (Eq. 5)."""

import torch
from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.operators.elementwise import SIGNAL_FLOOR

# Bounds on the log-signal and on R2* times the mean echo time, which pure noise takes anywhere.
LOG_LIMIT, RATES = 12.0, (-12.0, 48.0)


def relative_times(echo_times: Tensor) -> Tensor:
    """Echo times in units of their mean, `(echo, 1, 1)`."""
    return (echo_times / echo_times.mean()).view(-1, 1, 1)


def log_signal(maps: Tensor, echo_times: Tensor) -> Tensor:
    """H0 − t·R2*, `(batch, echo, y, z)`: the right side of Eq. 4."""
    logarithm = maps[:, :1] - relative_times(echo_times) * maps[:, 1:]
    return logarithm.clamp(-LOG_LIMIT, LOG_LIMIT)


def log_linear_fit(
    magnitudes: Tensor, echo_times: Tensor, kept: Tensor | None = None
) -> tuple[Tensor, VoxelQuadratic]:
    """The maps `(batch, 2, y, z)` that minimise Σ_i X_i²(H0 − t_i·R2* − log X_i)², and that sum.

    Args:
        magnitudes: X, `(batch, echo, y, z)`.
        echo_times: `(echo,)` seconds.
        kept: 1 for the echoes to fit and 0 for the others; by default all.
    """
    maps, *sums = _fit(magnitudes, relative_times(echo_times), kept, SIGNAL_FLOOR, RATES)
    return maps, VoxelQuadratic(*sums)


@with_kernel(formulas.log_linear_fit)
def _fit(
    magnitudes: Tensor, times: Tensor, kept: Tensor | None, floor: float, rates: tuple[float, float]
) -> tuple[Tensor, Tensor, Tensor]:
    magnitudes = magnitudes.clamp(min=floor)
    weights, logarithm = magnitudes**2 if kept is None else magnitudes**2 * kept, magnitudes.log()

    def total(values: Tensor | float) -> Tensor:
        return (weights * values).sum(1, keepdim=True)

    whole, by_time, by_log = total(1.0), total(times), total(logarithm)
    offsets = times - by_time / whole  # centring keeps single precision accurate
    spread = total(offsets.square()) / whole + floor**2
    rate = (total(offsets * (by_log / whole - logarithm)) / whole / spread).clamp(*rates)
    matrix = torch.cat([whole, -by_time, -by_time, total(times.square())], 1).unflatten(1, (2, 2))
    maps = torch.cat([(by_log + by_time * rate) / whole, rate], 1)
    return maps, matrix, torch.cat([by_log, -total(times * logarithm)], 1)
