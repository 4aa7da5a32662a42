"""What the solvers take for granted of an encoding, tried on random images."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.kernels.modes import lasting

if TYPE_CHECKING:
    from admm_t2star.operators.encoding import Encoding

# Above the error of an approximate NUFFT, and far below that of a lost conjugate or factor.
_TOLERANCE = 1e-2
_POWER_ITERATIONS = 20


def random_like(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """Complex noise that leaves the caller's random numbers as they are."""
    generator = torch.Generator().manual_seed(seed)
    with lasting():  # under vmap, torch would refuse the draw
        noise = torch.randn(shape, generator=generator, dtype=torch.complex64)
    return noise.to(like)


def random_images(encoding: "Encoding") -> Tensor:
    maps = encoding.maps
    return random_like((len(maps), encoding.mask.shape[1], *maps.shape[2:]), maps)


def agree(found: Tensor, expected: Tensor) -> bool:
    alike = found.shape == expected.shape
    return alike and bool((found - expected).norm() <= _TOLERANCE * expected.norm())


@torch.no_grad()
def largest_eigenvalue(encoding: "Encoding") -> Tensor:
    """`(batch,)`, of AᴴA by power iteration, plus 5%."""
    images = random_images(encoding)
    for _ in range(_POWER_ITERATIONS):
        norms = images.flatten(1).norm(dim=1).clamp(min=1e-20)
        images = encoding.adjoint(encoding.forward(images / norms.view(-1, 1, 1, 1)))
    return 1.05 * images.flatten(1).norm(dim=1)


@torch.no_grad()
def check_adjoint(encoding: "Encoding") -> None:
    """Refuses a `forward` that ignores the mask, and an `adjoint` for which ⟨Ax, y⟩ ≠ ⟨x, Aᴴy⟩."""
    name, images = type(encoding).__name__, random_images(encoding)
    samples, acquired = encoding.forward(images), encoding.mask[:, :, None] != 0
    expected = (*acquired.shape[:2], encoding.maps.shape[1], *acquired.shape[3:])
    if samples.shape != expected:
        raise InputError(
            f"{name}.forward gives {tuple(samples.shape)}; give samples of {expected}, like the "
            "mask with an axis of coils"
        )
    if not agree(samples * acquired, samples):
        raise InputError(f"{name}.forward gives samples outside its mask; multiply them by it")
    # The samples themselves show a wrong factor best, and noise shows any other fault.
    noise = random_like(expected, samples, seed=1) * acquired
    for probe, size in ((samples, samples.norm() ** 2), (noise, samples.norm())):
        back = encoding.adjoint(probe)
        if back.shape != images.shape:
            raise InputError(
                f"{name}.adjoint gives {tuple(back.shape)}; give images of {tuple(images.shape)}"
            )
        error = ((samples * probe.conj()).sum() - (images * back.conj()).sum()).abs()
        if not error <= _TOLERANCE * size:
            raise InputError(
                f"{name}.adjoint is not the adjoint of its forward, as their inner products differ "
                f"by {float(error / size):.0%}; check the conjugates, the order of the steps and "
                'norm="ortho"'
            )


@torch.no_grad()
def check_coils(encoding: "Encoding") -> None:
    """Refuses an encoding whose coils cannot be mixed, and warns of a scale far from unitary."""
    name, maps, images = type(encoding).__name__, encoding.maps, random_images(encoding)
    weights, samples = random_like((maps.shape[1], 1), maps), encoding.forward(images)
    virtual = encoding.with_maps((weights.T @ maps.flatten(2)).view_as(maps[:, :1]))
    expected = (weights.T @ samples.flatten(3)).view_as(samples[:, :, :1])
    if not agree(virtual.forward(images), expected):
        raise InputError(
            f"{name} does not follow a change of its maps, which the model mixes and refits; read "
            "self.maps in each call, and treat all coils alike"
        )
    # A unitary transform keeps, on average, the share of the energy of noise that it samples.
    unitary = (images[:, :, None] * maps[:, None]).norm() ** 2 * encoding.sampling_rate.mean()
    if not 0.1 < (gain := float(samples.norm() ** 2 / unitary)) < 10:
        message = (
            f"{name} gives {gain:.2g} times the energy of a unitary transform, which the weights "
            'assume; scale it as norm="ortho" does'
        )
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
