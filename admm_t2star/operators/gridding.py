"""The Fourier transform of an image at any points, and its adjoint, by way of a finer grid.

The interpolation kernel is the exponential of a semicircle (Barnett, Magland and af Klinteberg,
SIAM J Sci Comput 41:C479, 2019). It is cheap enough to be worked out at each use, so nothing is
stored that grows with the samples. The relative error is about 1e-4.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

_TAPS = 6
_OVERSAMPLING = 1.5
_SHARPNESS = 0.97 * math.pi * _TAPS * (1 - 0.5 / _OVERSAMPLING)
_QUADRATURE_NODES = 100
# Grids are multiples of this, which keeps their FFTs quick.
_GRID_STEP = 16


class Gridding:
    """Σ image · exp(−2πi·k·r) over the voxels r of `shape`, counted from N//2.

    Args:
        shape: Size of the image.
        like: A real tensor with the precision and the device to work in.
    """

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        self._shape = shape
        self._grid = [_GRID_STEP * math.ceil(_OVERSAMPLING * n / _GRID_STEP) for n in shape]
        voxels = [torch.arange(n, device=like.device) - n // 2 for n in shape]
        pairs = list(zip(voxels, self._grid, strict=True))
        self._places = [at % size for at, size in pairs]
        y, z = (_taper(at.to(like) / size) for at, size in pairs)
        self._untaper = 1 / (y[:, None] * z)

    def forward(self, images: Tensor, points: Tensor) -> Tensor:
        """From complex `(..., y, z)` to `(..., sample)`, at `(sample, 2)` cycles per voxel."""
        (rows, columns), (height, width) = self._shape, self._grid
        padded = functional.pad(images * self._untaper, (0, width - columns, 0, height - rows))
        spectra = torch.fft.fft2(padded.roll((-(rows // 2), -(columns // 2)), (-2, -1)))
        spectra = spectra.reshape(-1, height * width)
        samples = spectra.new_zeros(len(spectra), len(points))
        for cells, weights in self._neighbours(points):
            near = spectra.gather(1, cells.expand(len(spectra), -1)).unflatten(1, weights.shape)
            samples = samples + (near * weights.to(near.dtype)).sum(1)
        return samples.view(*images.shape[:-2], -1)

    def adjoint(self, samples: Tensor, points: Tensor) -> Tensor:
        """From real or complex `(..., sample)` to complex `(..., y, z)`."""
        values = samples.reshape(-1, 1, len(points))
        spectra = values.new_zeros(len(values), math.prod(self._grid))
        for cells, weights in self._neighbours(points):
            shares = (values * weights.to(values.dtype)).flatten(1)
            spectra.scatter_add_(1, cells.expand_as(shares), shares)
        images = torch.fft.ifft2(spectra.view(*samples.shape[:-1], *self._grid), norm="forward")
        return images.index_select(-2, self._places[0])[..., self._places[1]] * self._untaper

    def _neighbours(self, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each row of taps, flat indices into the grid and their weights `(tap, sample)`."""
        (rows, along_y), (columns, along_z) = map(_taps, points.T, self._grid)
        for row, weight in zip(rows, along_y, strict=True):
            yield (row * self._grid[1] + columns).flatten(), weight * along_z


def _taps(frequencies: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Along one axis, the nearest grid points and their weights, both `(tap, sample)`."""
    position = frequencies * size
    first = (position - _TAPS / 2).ceil()
    steps = torch.arange(_TAPS, device=position.device)[:, None]
    return (first.long() + steps) % size, _kernel(first - position + steps)


def _kernel(offsets: Tensor) -> Tensor:
    return (_SHARPNESS * ((1 - (2 / _TAPS * offsets) ** 2).relu().sqrt() - 1)).exp()


def _taper(positions: Tensor) -> Tensor:
    """The kernel's Fourier transform, at fractions of the finer grid's field of view."""
    step = _TAPS / _QUADRATURE_NODES
    offsets = (torch.arange(_QUADRATURE_NODES).to(positions) + 0.5) * step - _TAPS / 2
    return torch.cos(2 * torch.pi * positions[:, None] * offsets) @ _kernel(offsets) * step
