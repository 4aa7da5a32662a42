"""The fully sampled centre of k-space."""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.operators.fourier import resize_centred

SMALLEST, LARGEST = 8, 24
# More echoes cost time and hardly change the sensitivities.
CALIBRATION_ECHOES = 3


@dataclass(frozen=True)
class Region:
    """A centred rectangle, and the echoes in which all of it was acquired."""

    shape: tuple[int, int]
    echoes: tuple[int, ...]

    def cut(self, kspace: Tensor) -> Tensor:
        """This rectangle of these echoes, out of `(echo, coil, ky, kz)` k-space."""
        return resize_centred(kspace, self.shape)[list(self.echoes)]


def find_region(mask: Tensor) -> Region | None:
    """The largest calibration region of an `(echo, ky, kz)` mask, up to 24×24; None below 8×8.

    A shorter axis must be acquired in full. Seven lines pass too, because a block of eight has
    only seven that are centred on N//2 once its axis is reversed.
    """
    rows, columns = (range(min(n, SMALLEST - 1), min(n, LARGEST) + 1) for n in mask.shape[1:])
    centre = resize_centred(mask, (LARGEST, LARGEST))
    for shape in sorted(((y, z) for y in rows for z in columns), key=lambda s: -s[0] * s[1]):
        complete = resize_centred(centre, shape).flatten(1).all(1)
        if complete.any():
            return Region(shape, tuple(torch.nonzero(complete)[:, 0].tolist()))
    return None


def require_region(mask: Tensor) -> Region:
    region = find_region(mask)
    if region is None:
        raise InputError(
            f"the centre of k-space has no fully sampled calibration region of at least "
            f"{SMALLEST}x{SMALLEST}; acquire one, or give coil sensitivities with --maps"
        )
    return region


def calibration_block(centre: Tensor, acquired: Tensor | None = None) -> Tensor:
    """The calibration region of the first few echoes of `(echo, coil, ky, kz)` k-space.

    Args:
        acquired: Bool `(echo, ky, kz)`; by default the samples that are not zero.
    """
    acquired = centre.ne(0).any(1) if acquired is None else acquired
    return require_region(acquired).cut(centre)[:CALIBRATION_ECHOES]
