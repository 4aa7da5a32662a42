"""A 3×3 convolutional layer through the compiled kernel, which uses Winograd's algorithm."""

import numpy as np
import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.compiled import ABSENT, MOST_PLANES, Unsuitable, memory

# A filter of three taps as a polynomial, at the points 0, ±1, ±2 and ∞ that native/winograd.h uses.
_AT_POINTS = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_IN_TWO_DIMENSIONS = np.kron(_AT_POINTS, _AT_POINTS).astype(np.float32)


def layer(
    features: Tensor,
    kernel: Tensor,
    gain: Tensor,
    bias: Tensor | None,
    coarser: Tensor | None,
    stride: int,
    leak: float,
) -> Tensor:
    """The compiled `_layer` of solvers/priors/refiner.py, which explains the arguments."""
    (batch, _, rows, columns), (outputs, size, _, inputs) = features.shape, kernel.shape
    fits = all(compiled.lanes <= count <= MOST_PLANES for count in (inputs, outputs))
    if (size, stride) != (3, 1) or not fits:
        raise Unsuitable
    taps = kernel.detach().permute(1, 2, 3, 0).reshape(9, -1)
    filters = (torch.from_numpy(_IN_TWO_DIMENSIONS) @ taps).view(36, inputs, outputs)
    result = features.new_empty(batch, rows, columns, outputs)
    bias = features.new_zeros(batch, outputs) if bias is None else bias
    for n in range(batch):
        added = ABSENT if coarser is None else memory(coarser[n].permute(1, 2, 0))
        given = memory(features[n].permute(1, 2, 0)), added, memory(filters * gain[n, :, None])
        sizes = (rows, columns, inputs, outputs)
        compiled.run("layer", sizes, leak, *given, memory(bias[n]), memory(result[n]))
    return result.permute(0, 3, 1, 2)
