"""The box that holds a slice's object, from the centre of k-space alone."""

import math

import torch
from torch import Tensor

from admm_t2star.calibration.espirit import hann_window
from admm_t2star.calibration.region import calibration_block
from admm_t2star.operators.boxed import Box
from admm_t2star.operators.elementwise import power

# Half of the faintest signal that is mapped as tissue, and just above the window's side lobes.
_AIR = 0.01
# The image is looked at in every so many voxels, and the box's sides are multiples of twice that.
_STEP = 4
# A box that fills more of the matrix saves less than its copies cost.
_MOST = 0.9


def object_box(centre: Tensor, matrix: tuple[int, int]) -> Box | None:
    """Where the blurred image exceeds air; None if that is nearly everywhere.

    The blur gives the box its margin. Noise, ghosts and a small centre all make it larger.

    Args:
        centre: `(echo, coil, cy, cz)`, the centre of k-space, in a scale where tissue is about 1.
        matrix: The size of the image.
    """
    block = calibration_block(centre)
    y, z = (_waves(*sizes).to(block) for sizes in zip(matrix, block.shape[2:], strict=True))
    images = y @ (block * hann_window((block.shape[2], block.shape[3]), block)) @ z.T
    levels = power(images).sum(1).amax(0).sqrt()
    # A dim slice, or a calibration scan of another gain, is judged by its own brightest part.
    filled = levels > _AIR * levels.max().clamp(max=1)
    rows, columns = (_span(filled.any(1 - axis), size) for axis, size in enumerate(matrix))
    is_smaller = len(rows) * len(columns) < _MOST * math.prod(matrix)
    return Box(rows, columns, matrix) if is_smaller else None


def _waves(size: int, frequencies: int) -> Tensor:
    """The unitary inverse DFT from the central frequencies to every `_STEP`th voxel."""
    places = torch.arange(0, size, _STEP) - size // 2
    turns = places[:, None] * (torch.arange(frequencies) - frequencies // 2) / size
    return torch.exp(2j * torch.pi * turns) / size**0.5


def _span(filled: Tensor, size: int) -> range:
    """The voxels about the `filled` ones of the coarse grid."""
    places = (_STEP * filled.nonzero()[:, 0]).tolist()
    length = min(2 * _STEP * ((places[-1] - places[0]) // (2 * _STEP) + 1), size)
    first = min(max((places[0] + places[-1] - length) // 2, 0), size - length)
    return range(first, first + length)
