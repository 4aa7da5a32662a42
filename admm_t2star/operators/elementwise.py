"""Small tensor functions whose gradients stay finite at zero, that is, in air."""

from functools import partial

import torch
from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel

# Magnitudes below this count as no signal; tissue is about 1.
SIGNAL_FLOOR = 1e-6
# Echoes below this are mostly air and aliasing.
AIR_LEVEL = 0.03


@with_kernel(formulas.power)
def power(values: Tensor) -> Tensor:
    """|z|², several times faster than `abs` on complex tensors."""
    real, imaginary = values.real, values.imag
    return torch.addcmul(real * real, imaginary, imaginary)


@with_kernel(partial(formulas.power, floor=SIGNAL_FLOOR**2, root=True))
def magnitude(values: Tensor) -> Tensor:
    """|z| of complex values, and never less than `SIGNAL_FLOOR`."""
    return (power(values) + SIGNAL_FLOOR**2).sqrt()


def unit(values: Tensor, floor: float) -> Tensor:
    """The phase factors of complex values, which fade to zero below a magnitude of `floor`."""
    return scaled(values, (power(values) + floor**2).rsqrt())


def polar(values: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitude and phase factor, whose product is `values`."""
    magnitudes = magnitude(values)
    return magnitudes, scaled(values, magnitudes.reciprocal())


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """Complex values times real factors."""
    return values * factors.to(values.dtype)


def add_scaled(values: Tensor | None, factors: Tensor, others: Tensor) -> Tensor:
    """values + factors · others, for complex values and real factors `(batch, 1, 1, 1)`.

    Values of None count as zero.
    """
    second, factors = torch.view_as_real(others), factors[..., None]
    if values is None:
        return torch.view_as_complex(second * factors)
    return torch.view_as_complex(torch.addcmul(torch.view_as_real(values), second, factors))


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product `(batch, 1, 1, 1)` of each slice of two real or complex tensors."""
    left, right = (
        (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten(1)
        for x in (first, second)
    )
    return torch.stack([a @ b for a, b in zip(left, right, strict=True)]).view(-1, 1, 1, 1)


def per_slice(values: Tensor, slices: int) -> Tensor:
    """Sums to `(slices, 1, 1, 1)`. A slice with two sets of coil maps has two images."""
    return values.reshape(slices, -1).sum(1).view(-1, 1, 1, 1)


def relative_norm(change: Tensor, reference: Tensor, slices: int = 1) -> Tensor:
    """‖change‖ / ‖reference‖ as `(slices,)`, without a graph."""
    top, bottom = (per_slice(inner(x, x), slices) for x in (change.detach(), reference.detach()))
    return (top.sqrt() / (bottom.sqrt() + SIGNAL_FLOOR)).flatten()
