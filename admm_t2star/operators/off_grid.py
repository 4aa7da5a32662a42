"""The Fourier transform of an image at any points, and its adjoint, by torchkbnufft."""

import math
import warnings
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.kernels.modes import lasting
from admm_t2star.operators.linear import apply_linear

# Together these give a relative error of about 1e-4.
_TAPS, _TABLE_STEPS, _OVERSAMPLING, _KERNEL_WIDTH = 6, 2**14, 1.5, 2.05
# Grids are multiples of this, which keeps their FFTs quick.
_GRID_STEP = 16


class OffGridFourier:
    """Σ image · exp(−2πi·k·r) over the voxels r of `shape`, counted from N//2.

    Args:
        points: k as `(sample, 2)` in cycles per voxel.
        shape: Size of the image.
        precompute: Keep the interpolation as sparse matrices, which are six times as quick as
            torchkbnufft's tables and take 720 bytes a sample.
    """

    def __init__(self, points: Tensor, shape: tuple[int, int], precompute: bool = False) -> None:
        self._radians = (2 * torch.pi * points).T.contiguous()
        self._functions, self._plan = _planned(shape, points.dtype, points.device)
        self._precompute = precompute and points.is_cpu

    def forward(self, images: Tensor) -> Tensor:
        """From complex `(batch, coil, y, z)` to `(batch, coil, sample)`."""
        # torchkbnufft's own backward pass fails under `torch.utils.checkpoint`.
        return apply_linear(self._forward, self._adjoint, images)

    def adjoint(self, samples: Tensor) -> Tensor:
        """From complex `(batch, coil, sample)` to `(batch, coil, y, z)`."""
        return apply_linear(self._adjoint, self._forward, samples)

    def _forward(self, images: Tensor) -> Tensor:
        images = images.resolve_conj()
        if self._precompute:
            return self._functions.kb_spmat_nufft(images, *self._sizes, self._matrices[0])
        return self._functions.kb_table_nufft(images, *self._sizes, *self._tables)

    def _adjoint(self, samples: Tensor) -> Tensor:
        samples = samples.resolve_conj().contiguous()
        if self._precompute:
            return self._functions.kb_spmat_nufft_adjoint(samples, *self._sizes, self._matrices[1])
        return self._functions.kb_table_nufft_adjoint(samples, *self._sizes, *self._tables)

    @property
    def _sizes(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._plan.scaling_coef, self._plan.im_size, self._plan.grid_size

    @property
    def _tables(self) -> tuple[Any, ...]:
        plan = self._plan
        settings = (plan.n_shift, plan.numpoints, plan.table_oversamp, plan.offsets)
        return self._radians, [plan.table_0, plan.table_1], *settings

    @cached_property
    def _matrices(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Real and imaginary parts, compressed by rows for `forward` and by columns for `adjoint`.

        `calc_tensor_spmatrix` takes ten times as long, for a layout five times as slow to apply.
        """
        from scipy.sparse import csr_array

        height, width = self._plan.grid_size.tolist()
        rows, along_y = _taps(self._radians[0], self._plan.table_0, height)
        columns, along_z = _taps(self._radians[1], self._plan.table_1, width)
        along_y = along_y * torch.exp(1j * (self._plan.n_shift @ self._radians))[:, None]
        values = (along_y[:, :, None] * along_z[:, None]).flatten().numpy()
        cells = (rows[:, :, None] * width + columns[:, None]).flatten().numpy()
        starts = np.arange(0, len(cells) + 1, _TAPS**2, dtype=np.int32)
        by_rows = csr_array((values, cells, starts), (len(rows), height * width))
        return _parts(by_rows, torch.sparse_csr), _parts(by_rows.tocsc(), torch.sparse_csc)


def _taps(radians: Tensor, table: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Along one axis, the nearest grid points in ascending order, and their weights."""
    position = radians[:, None] * (size / (2 * torch.pi))
    first = (position - _TAPS / 2).floor().int() + 1
    cells, order = ((first + torch.arange(_TAPS, dtype=torch.int32)) % size).sort()
    entries = ((position - (first + order) + _TAPS / 2) * _TABLE_STEPS).round().long()
    return cells, table[entries]


def _parts(matrix: Any, layout: torch.layout) -> tuple[Tensor, ...]:
    starts, cells = (torch.from_numpy(x) for x in (matrix.indptr, matrix.indices))
    return tuple(
        torch.sparse_compressed_tensor(
            starts, cells, torch.tensor(part), matrix.shape, layout=layout, check_invariants=False
        )
        for part in (matrix.data.real, matrix.data.imag)
    )


@lru_cache(maxsize=16)  # the interpolation tables are slow to build
def _planned(shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
    """torchkbnufft's functions, and a module that holds their tables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        # It is written in TorchScript, which torch deprecates with a FutureWarning since 2.14.
        warnings.filterwarnings("ignore", r"`torch\.jit\.", FutureWarning)
        import torchkbnufft  # half a second, which Cartesian scans are spared

        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")  # said once
        torch.ones(1, 1).to_sparse_csr()
    with lasting():
        plan = torchkbnufft.KbNufft(
            im_size=shape,
            grid_size=[_GRID_STEP * math.ceil(_OVERSAMPLING * n / _GRID_STEP) for n in shape],
            numpoints=_TAPS,
            table_oversamp=_TABLE_STEPS,
            kbwidth=_KERNEL_WIDTH,
            dtype=dtype,
            device=device,
        )
    return torchkbnufft.functional, plan
