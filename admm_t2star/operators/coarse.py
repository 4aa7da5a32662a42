"""A coarse grid for quantities that vary slowly, such as shading and the phase of an echo.

Unlike a blur by FFT it is not periodic, so opposite edges of the image do not mix.
"""

from functools import lru_cache

import torch
from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.kernels.modes import lasting

STRIDE = 4


def coarsen(images: Tensor) -> Tensor:
    """Local means of `(..., y, z)` images, about `STRIDE` voxels apart."""
    y, z = (_hats(size, images.real.dtype, images.device)[1] for size in images.shape[-2:])
    return separable(y, z, images)


def spread(coarse: Tensor, shape: tuple[int, ...]) -> Tensor:
    """From the coarse grid back to images of `shape`, linearly."""
    y, z = (_hats(size, coarse.real.dtype, coarse.device)[0] for size in shape[-2:])
    return separable(y, z, coarse)


def blur_coarse(coarse: Tensor, sigma: Tensor | float) -> Tensor:
    """A Gaussian mean over `sigma` voxels of the full grid; differentiable in `sigma`."""
    exponents = (_exponents(size, coarse.real.dtype, coarse.device) for size in coarse.shape[-2:])
    # The floor keeps the tails clear of denormal numbers, which are slow.
    y, z = ((each / sigma**2).clamp(min=-20).softmax(1) for each in exponents)
    return separable(y, z, coarse)


@with_kernel(formulas.separable)
def separable(y: Tensor, z: Tensor, images: Tensor) -> Tensor:
    """y · images · zᵀ, for real matrices."""
    if not images.is_complex():
        return y @ (images @ z.T)

    def along_y(values: Tensor) -> Tensor:
        parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
        return torch.view_as_complex((y @ parts).unflatten(-1, (-1, 2)))

    # The complex product is the dearer one, so it gets the smaller images.
    across = z.T.to(images.dtype)
    return along_y(images) @ across if len(y) < y.shape[1] else along_y(images @ across)


@lru_cache(maxsize=64)
def _hats(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Linear interpolation `(size, nodes)`, and the mean about each node `(nodes, size)`."""
    with lasting():
        nodes = -(-size // STRIDE) + 1
        position = torch.linspace(0, nodes - 1, size, dtype=dtype, device=device)
        hats = (1 - (position[:, None] - torch.arange(nodes, device=device)).abs()).relu()
        return hats, (hats / hats.sum(0)).T.contiguous()


@lru_cache(maxsize=64)
def _exponents(nodes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """−½ the squared distance in voxels between each two nodes."""
    with lasting():
        position = STRIDE * torch.arange(nodes, dtype=dtype, device=device)
        return -0.5 * (position[:, None] - position) ** 2
