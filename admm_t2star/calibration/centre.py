"""Which samples calibration needs, and how they become a Cartesian centre of k-space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.calibration.region import CALIBRATION_ECHOES, LARGEST, find_region
from admm_t2star.operators.fourier import resize_centred

_GRID = LARGEST + 8
_RIDGE = 1e-3


@dataclass(frozen=True)
class Centre:
    """The samples that calibration reads from a scan.

    Attributes:
        wanted: Bool, shaped like the scan's mask.
        assemble: From the wanted samples `(coil, n)`, in flat order, to `(echo, coil, cy, cz)`,
            with zeros where the centre is not known.
    """

    wanted: Tensor
    assemble: Callable[[Tensor], Tensor]


def cartesian_centre(mask: Tensor) -> Centre:
    """For an `(echo, ky, kz)` mask: the first echoes that have the calibration region."""
    region = find_region(mask)
    echoes = list((region.echoes if region else range(len(mask)))[:CALIBRATION_ECHOES])
    matrix = (mask.shape[1], mask.shape[2])
    shape = (min(matrix[0], LARGEST), min(matrix[1], LARGEST))
    wanted = torch.zeros_like(mask)
    wanted[echoes] = resize_centred(torch.ones(shape, dtype=torch.bool), matrix)
    return Centre(wanted, lambda data: data.reshape(-1, len(echoes), *shape).transpose(0, 1))


def gridded_centre(points: Tensor, mask: Tensor, matrix: tuple[int, int]) -> Centre:
    """For a trajectory `(echo, sample, 2)`: a least-squares fit of a coarse image per coil."""
    steps = points.double() * torch.tensor(matrix)
    wanted = mask & (steps.abs() <= _GRID / 2 - 1).all(-1)
    wanted[CALIBRATION_ECHOES:] = False
    fits = [
        _Regridding(at[kept]) for at, kept in zip(steps[:CALIBRATION_ECHOES], wanted, strict=False)
    ]
    counts = wanted[:CALIBRATION_ECHOES].sum(1).tolist()
    shape = (min(matrix[0], LARGEST), min(matrix[1], LARGEST))

    def assemble(data: Tensor) -> Tensor:
        grids = [fit(part) for fit, part in zip(fits, data.split(counts, 1), strict=True)]
        return resize_centred(torch.stack(grids), shape).to(data.dtype)

    return Centre(wanted, assemble)


class _Regridding:
    """From samples at `(n, 2)` grid steps to the grid points that they determine."""

    def __init__(self, steps: Tensor) -> None:
        grid = torch.arange(_GRID, dtype=steps.dtype) - _GRID // 2
        # Band-limited interpolation from the grid to the samples, one factor per axis.
        self._y, self._z = (_dirichlet(axis[:, None] - grid) for axis in steps.T)
        # The product of two factors is symmetric, so each pair is taken once.
        first, second = torch.triu_indices(_GRID, _GRID)
        pair = torch.zeros(_GRID, _GRID, dtype=torch.long)
        pair[first, second] = pair[second, first] = torch.arange(len(first))
        pairs_y, pairs_z = (f[:, first] * f[:, second] for f in (self._y, self._z))
        gram = (pairs_y.T @ pairs_z)[pair[:, None, :, None], pair[:, None]].reshape(_GRID**2, -1)
        gram.diagonal().add_(_RIDGE)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
        determined = _RIDGE * inverse.diagonal() < 0.02
        self._solve = inverse * determined[:, None]

    def __call__(self, data: Tensor) -> Tensor:
        parts = torch.cat([data.real, data.imag])
        spread = (parts[:, None] * self._y.T) @ self._z
        return torch.complex(*(spread.flatten(1) @ self._solve.T).view(2, -1, _GRID, _GRID))


def _dirichlet(offset: Tensor) -> Tensor:
    return torch.sinc(offset) / torch.sinc(offset / _GRID).clamp(min=1e-9)
