"""Where in k-space an acquisition leaves gaps that its coils cannot bridge."""

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding
from admm_t2star.operators.fourier import grid_radius, samples_nearby

_RINGS = 24


def coil_reach(coils: int) -> float:
    """In grid cells: n coils relate the samples within an area of about n of them."""
    return 0.49 * (coils - 1) ** 0.5


def sampling_gaps(encoding: Encoding) -> Tensor:
    """`(batch, ky, kz)`: near 1 in a wide gap of k-space, and near 0 among samples."""
    acquired = encoding.covered
    radius = coil_reach(max(encoding.maps.shape[1], 2))
    neighbours = samples_nearby(acquired.to(encoding.maps), radius)
    return (1 - acquired).relu() * (-neighbours).exp()


def line_share(encoding: Encoding) -> Tensor:
    """`(batch,)`: the share of the mask's variance that lies between its rows, or its columns.

    It is about 1 for whole lines, and near 0 for scattered samples and for a trajectory.
    """
    acquired = encoding.covered
    between = torch.maximum(*(acquired.mean(axis).var(1) for axis in (1, 2)))
    return (between / (acquired.var((1, 2)) + 1e-3)).clamp(max=1)


def ring_means(values: Tensor) -> Tensor:
    """`(batch, ky, kz)` values, each replaced by the mean at its distance from the centre."""
    ring = (grid_radius((values.shape[1], values.shape[2])) * 2 * _RINGS).long().to(values.device)
    sums = values.new_zeros(len(values), 2 * _RINGS).index_add(1, ring.flatten(), values.flatten(1))
    return (sums / ring.flatten().bincount(minlength=2 * _RINGS).clamp(min=1))[:, ring]
