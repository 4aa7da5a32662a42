"""The coil sensitivities of a slice: the user's, or ESPIRiT's, with a second set where it folds.

ESPIRiT takes the image as periodic. So in tissue at the edge of the image, or folded across it, it
finds two eigenvectors and mixes them. Here the first set continues the maps of the interior
outwards. What is left over becomes a second set if it holds signal: a shallow fold cannot be told
from tissue at the edge, where a second set is harmless.
"""

import torch
from torch import Tensor
from torch.nn import functional

from admm_t2star.calibration.espirit import CROP, Eigenmaps, eigenmaps, interpolate, unit
from admm_t2star.calibration.region import calibration_block
from admm_t2star.operators.elementwise import polar, power, scaled

_SECOND_EIGENVALUE = 0.7
# With fewer coils, a second image would use up all that they know about the first.
_LEAST_COILS = 4
# The share of the signal's energy that is worth a second set.
_FOLDED_ENERGY = 3e-4


def sensitivities(
    given: Tensor | None,
    centre: Tensor,
    acquired: Tensor,
    matrix: tuple[int, int],
    noise: float,
    cut: float,
    crop: float = CROP,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Normalises the `given` sensitivities `(coil, y, z)`, or else estimates them by ESPIRiT.

    Args:
        centre: `(echo, coil, cy, cz)`, the centre of k-space.
        acquired: Bool `(echo, ky, kz)`: the samples of k-space, or of its centre, that are known.
        matrix: Size of the image.
        noise: Standard deviation of one sample.
        cut: ESPIRiT's bound on the singular values of its kernels.
        crop: Voxels whose eigenvalue is lower are outside the support.

    Returns:
        Unit-norm maps; the factor `(y, z)` that normalised them, which is 0 outside their support;
        and, for estimated maps, the sets that a model may refine.
    """
    if given is None:
        # ESPIRiT's eigenvalues cluster, which leaves its eigenvectors without a usable gradient.
        block = calibration_block(centre, acquired).detach()
        found = eigenmaps(block, matrix, noise, cut)
        maps = found.maps(matrix, crop)
        support = maps[0].ne(0)
        return maps, support.float(), _coil_sets(found, matrix, support)
    # The model is the same with unit-norm maps: their norm moves into the image, and out again.
    peak = given.detach().abs().max().clamp(min=1e-37)
    energy = power(given / peak).sum(0)
    support = energy > 1e-12 * energy.max()
    factor = torch.where(support, energy, 1).rsqrt() * support / peak
    return scaled(given, factor), factor, None


def _coil_sets(found: Eigenmaps, shape: tuple[int, int], support: Tensor) -> Tensor:
    """One or two sets of unit-norm maps `(set, coil, y, z)`, zero outside `support`."""
    second, value = _second_eigenvector(found)
    shared = (value > _SECOND_EIGENVALUE) & (found.vectors.shape[-1] >= _LEAST_COILS)
    basis = torch.stack([found.vectors, second * shared[..., None]], -2)
    weights = _continued_outwards(basis)
    other = torch.stack([-weights[..., 1], weights[..., 0]], -1).conj()
    sets = (torch.stack([weights, other])[..., None] * basis).sum(-2)
    seen = (sets.conj() * found.image).sum(-1)
    sets = sets * polar(seen / seen.abs().max() * 1e3)[1][..., None]
    first = _on_image(sets[0], shape) * support
    if (power(seen[1]) * shared).sum() < _FOLDED_ENERGY * power(found.image).sum():
        return first[None]
    inside = interpolate(value[None], shape, periodic=False)[0] > _SECOND_EIGENVALUE
    return torch.stack([first, _on_image(sets[1], shape) * (inside & support)])


def _second_eigenvector(found: Eigenmaps) -> tuple[Tensor, Tensor]:
    """`(y, z, coil)` and its eigenvalue, by power iteration on what the first leaves."""
    first = found.vectors[..., None]

    def without_first(vectors: Tensor) -> Tensor:
        return vectors - first * (first.conj() * vectors).sum(-2, keepdim=True)

    columns = without_first(found.sharpened)
    strongest = power(columns).sum(-2, keepdim=True).argmax(-1, keepdim=True)
    vectors = columns.take_along_dim(strongest, -1)
    for _ in range(2):
        vectors = unit(without_first(found.sharpened @ vectors), -2)
    return vectors[..., 0], (vectors.conj() * (found.operator @ vectors)).sum((-2, -1)).real


def _continued_outwards(basis: Tensor) -> Tensor:
    """`(y, z, 2)`: the mix of each voxel's `(2, coil)` vectors most like those further in."""
    weights = torch.zeros_like(basis[..., 0])
    weights[..., 0] = 1
    free, depth = power(basis[..., 1, :]).sum(-1) > 0, _depth(weights[..., 0])
    chosen = functional.pad(basis[..., 0, :], (0, 0, 1, 1, 1, 1))
    depths = functional.pad(depth, (1, 1, 1, 1), value=-1)
    dy, dz = torch.cartesian_prod(*[torch.arange(3, device=basis.device)] * 2).T
    for level in depth[free].unique().flip(0):
        y, z = torch.nonzero(free & (depth == level), as_tuple=True)
        around = (y[:, None] + dy, z[:, None] + dz)
        parts = (chosen[around] * (depths[around] > level)[..., None]) @ basis[y, z].mH
        # An eigenvector of their scatter, unlike their mean, does not depend on their phases.
        scatter = parts.mT @ parts.conj()
        scatter[:, 0, 0] += 1e-3
        weights[y, z] = torch.linalg.eigh(scatter).eigenvectors[..., -1]
        chosen[y + 1, z + 1] = (weights[y, z, :, None] * basis[y, z]).sum(1)
    return weights


def _depth(like: Tensor) -> Tensor:
    """How many voxels lie between each one and the nearest edge."""
    y, z = (torch.arange(size, device=like.device) for size in like.shape)
    return torch.minimum(y.minimum(y.flip(0))[:, None], z.minimum(z.flip(0)))


def _on_image(vectors: Tensor, shape: tuple[int, int]) -> Tensor:
    coarse = vectors.permute(2, 0, 1)
    fine = interpolate(torch.cat([coarse.real, coarse.imag]), shape, periodic=False)
    return unit(torch.complex(*fine.chunk(2)), 0)
