"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators.coarse import separable
from admm_t2star.operators.elementwise import power
from admm_t2star.operators.fourier import ifft2c, resize_centred
from admm_t2star.solvers.control.coils import SINGULAR_VALUE_CUT

CROP = 0.8
_KERNEL = 6
# The maps are smooth, so they are found on a grid this fine and interpolated.
_GRID = 72
_SQUARINGS = 2
_POWER_ITERATIONS = 4


@dataclass(frozen=True)
class Eigenmaps:
    """ESPIRiT's operator and its first eigenvector, on a coarse grid.

    Attributes:
        operator: `(y, z, coil, coil)`, of the kernels above the usual cut alone. Motion and
            correlated noise make weaker kernels too, which would pass for a second set of maps.
        sharpened: A power of the operator, in which the leading eigenvectors stand out.
        vectors: The first eigenvectors `(y, z, coil)`, in the phase that makes `image` real.
        eigenvalues: The first eigenvalues, `(y, z)`.
        image: `(y, z, coil)`, the blurred first echo.
    """

    operator: Tensor
    sharpened: Tensor
    vectors: Tensor
    eigenvalues: Tensor
    image: Tensor

    def maps(self, shape: tuple[int, int], crop: float = CROP) -> Tensor:
        """Unit-norm sensitivities `(coil, y, z)`, zero where the eigenvalue is below `crop`."""
        coarse = self.vectors.permute(2, 0, 1)
        fine = interpolate(torch.cat([coarse.real, coarse.imag, self.eigenvalues[None]]), shape)
        return unit(torch.complex(*fine[:-1].chunk(2)), 0) * (fine[-1] > crop)


def eigenmaps(
    calibration: Tensor, shape: tuple[int, int], noise: float = 0.0, cut: float = SINGULAR_VALUE_CUT
) -> Eigenmaps:
    """Runs ESPIRiT. The result's `maps` are the sensitivities.

    Their phase makes a blurred first echo real. That depends smoothly on the data alone, so
    neighbouring slices agree, and it has no singularity inside tissue.

    Args:
        calibration: `(echo, coil, cy, cz)`, the fully sampled centre of k-space.
        shape: Size of the image.
        noise: Standard deviation of one sample; kernels that hold only noise are left out.
        cut: So are kernels whose singular value is a smaller share of the largest.
    """
    grid = (min(shape[0], _GRID), min(shape[1], _GRID))
    projectors = _signal_projectors(calibration, noise, sorted({cut, max(cut, SINGULAR_VALUE_CUT)}))
    operators = torch.stack([_image_space_operator(projector, grid) for projector in projectors])

    # The blur has the same width in voxels on any matrix.
    window = (
        min(calibration.shape[2], max(shape[0] // 8, 8)),
        min(calibration.shape[3], max(shape[1] // 8, 8)),
    )
    blurred = resize_centred(calibration[0], window) * hann_window(window, calibration)
    first_echo = ifft2c(resize_centred(blurred, grid)).permute(1, 2, 0)

    sharpened = operators
    for _ in range(_SQUARINGS):
        sharpened = sharpened @ sharpened
    vectors = unit(first_echo, -1)
    for _ in range(_POWER_ITERATIONS):
        vectors = unit((sharpened[0] @ vectors[..., None])[..., 0], -1)
    eigenvalues = (vectors.conj() * (operators[0] @ vectors[..., None])[..., 0]).sum(-1).real
    return Eigenmaps(operators[-1], sharpened[-1], vectors, eigenvalues, first_echo)


def _signal_projectors(calibration: Tensor, noise: float, cuts: list[float]) -> list[Tensor]:
    """For each cut, the projector `(ky, coil, kz, ky, coil, kz)` onto the signal's patches."""
    y, z = (min(_KERNEL, max(size // 2 - 1, 1)) for size in calibration.shape[2:])
    # Energies near the cut are 1e-4 of the largest, where single precision mixes their kernels.
    energies, kernels = torch.linalg.eigh(_patch_products(calibration.to(torch.complex128), y, z))
    echoes, coils, rows, columns = calibration.shape
    patches = echoes * (rows - y + 1) * (columns - z + 1)
    noise_edge = noise * (len(kernels) ** 0.5 + patches**0.5)
    projectors = []
    for cut in cuts:
        # With few coils the noise estimate errs high, so it may not cut into strong kernels.
        least = min(max(cut**2 * energies[-1], noise_edge**2), 0.01 * energies[-1])
        kept = kernels[:, energies > least].to(calibration.dtype)
        projectors.append((kept @ kept.mH).view(y, coils, z, y, coils, z))
    return projectors


def _patch_products(calibration: Tensor, y: int, z: int) -> Tensor:
    """The lower blocks of Σ p·pᴴ, over all patches p `(y, coil, z)` of the calibration data.

    Neighbouring patches share their rows, so each pair of rows is multiplied only once.
    """
    rows = calibration.unfold(3, z, 1).permute(2, 1, 4, 0, 3).flatten(3).flatten(1, 2)
    total = rows.new_zeros(y, rows.shape[1], y, rows.shape[1])
    for lag in range(y):
        products = rows[lag:] @ rows[: len(rows) - lag].mH
        for first in range(y - lag):
            total[first + lag, :, first] = products[first:][: len(rows) - y + 1].sum(0)
    return total.flatten(2).flatten(0, 1)


def _image_space_operator(projector: Tensor, grid: tuple[int, int]) -> Tensor:
    """`(y, z, coil, coil)`: the projector, averaged over patch positions, in each voxel."""
    factors = []
    for size, kernel in zip(grid, projector.shape[0:3:2], strict=True):
        position = (torch.arange(size, device=projector.device) - size // 2) / size
        taps = torch.arange(kernel, device=projector.device)
        angle = 2 * torch.pi * position[:, None, None] * (taps[:, None] - taps)
        factors.append(torch.exp(1j * angle).to(projector.dtype) / kernel)
    half = torch.einsum("iajkbl,zjl->ikzab", projector, factors[1])
    return torch.einsum("yik,ikzab->yzab", factors[0], half).contiguous()


def hann_window(shape: tuple[int, int], like: Tensor) -> Tensor:
    """A taper that is 1 at N//2 and stays above 0."""
    y, z = ((torch.arange(n, device=like.device) - n // 2) / (n / 2 + 1) for n in shape)
    return ((torch.cos(torch.pi / 2 * y)[:, None] * torch.cos(torch.pi / 2 * z)) ** 2).to(like.real)


def unit(vectors: Tensor, axis: int) -> Tensor:
    return vectors * (power(vectors).sum(axis, keepdim=True) + 1e-30).rsqrt()


def interpolate(images: Tensor, shape: tuple[int, int], periodic: bool = True) -> Tensor:
    """Bicubic interpolation of real `(n, y, z)` images that keeps N//2 in place."""
    matrices = []
    for old, new in zip(images.shape[1:], shape, strict=True):
        position = (torch.arange(new, device=images.device) - new // 2) * old / new + old // 2
        offset = position[:, None] - torch.arange(old, device=images.device)
        distance = ((offset + old / 2) % old - old / 2).abs() if periodic else offset.abs()
        near = (1.5 * distance - 2.5) * distance**2 + 1
        far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
        weights = torch.where(distance < 1, near, far * (distance < 2)).to(images.dtype)
        matrices.append(weights if periodic else weights / weights.sum(1, keepdim=True))
    return separable(matrices[0], matrices[1], images)
