"""Small tensor functions whose gradients stay finite at zero, that is, in air."""

import torch
from torch import Tensor

from admm_t2star.operators import compiled

# Magnitudes below this count as no signal; tissue is about 1.
SIGNAL_FLOOR = 1e-6
# Echoes below this are mostly air and aliasing.
AIR_LEVEL = 0.03
# With fewer values, calling a kernel costs more than it saves.
_WORTH_A_KERNEL = 2**14


def power(values: Tensor) -> Tensor:
    """|z|², several times faster than `abs` on complex tensors."""
    if _suits_kernel(values):
        return _compiled_power(values, 0.0, root=False)
    real, imaginary = values.real, values.imag
    return torch.addcmul(real * real, imaginary, imaginary)


def magnitude(values: Tensor) -> Tensor:
    if _suits_kernel(values):
        return _compiled_power(values, SIGNAL_FLOOR**2, root=True)
    return (power(values) + SIGNAL_FLOOR**2).sqrt()


def _suits_kernel(values: Tensor) -> bool:
    large = _WORTH_A_KERNEL <= values.numel() < 2**29
    return large and values.is_complex() and values.is_contiguous() and compiled.infers(values)


def _compiled_power(values: Tensor, floor: float, root: bool) -> Tensor:
    result = torch.empty(values.shape, dtype=torch.float32, device=values.device)
    compiled.voxelwise("power", [floor, root], [values.view(1, 1, -1), result])
    return result


def polar(values: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitude and phase factor, whose product is `values`."""
    size = magnitude(values)
    return size, scaled(values, size.reciprocal())


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """Complex values times real factors."""
    return values * factors.to(values.dtype)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product of each slice of two complex `(batch, echo, y, z)` tensors."""
    left, right = (torch.view_as_real(t.resolve_conj()).flatten(1) for t in (first, second))
    return torch.stack([a @ b for a, b in zip(left, right, strict=True)]).view(-1, 1, 1, 1)


def clip(values: Tensor, limit: Tensor) -> Tensor:
    """What soft thresholding by `limit` removes."""
    if limit.numel() == 1 and not limit.requires_grad:
        return values.clamp(-float(limit), float(limit))
    return values.clamp(-limit, limit)


def relative_size(change: Tensor, reference: Tensor) -> float:
    """‖change‖ / ‖reference‖."""
    top, bottom = (
        torch.linalg.vector_norm(torch.view_as_real(t) if t.is_complex() else t)
        for t in (change.detach(), reference.detach())
    )
    return float(top / (bottom + SIGNAL_FLOOR))
