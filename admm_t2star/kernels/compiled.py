"""Calls the C kernels of native/ if they were built, and their torch versions otherwise."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from admm_t2star.kernels.instruction_set import WIDTHS, native
from admm_t2star.kernels.modes import is_transformed

lanes = WIDTHS[0]
MOST_PLANES = 1024
# Stands for an array that a kernel may go without.
ABSENT = np.empty(0, np.float32)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Unsuitable(Exception):
    """Raised for arguments that a kernel cannot take, so that the torch reference runs."""


def serves(*tensors: Tensor) -> bool:
    """Whether a kernel can take these tensors: single precision, in main memory, no tangent."""
    suitable = (
        x.is_cpu and x.dtype in (torch.float32, torch.complex64) and x.numel() for x in tensors
    )
    return lanes > 0 and all(suitable) and not is_transformed()


def in_graph(*tensors: Tensor) -> bool:
    """Whether a result of these tensors may need a derivative, in either direction."""
    return (torch.is_grad_enabled() and any(x.requires_grad for x in tensors)) or is_transformed()


def memory(tensor: Tensor) -> np.ndarray:
    """The values in C order; shared with the tensor if it is contiguous."""
    return tensor.contiguous().numpy(force=True)


def run(kernel: str, *arguments: Any) -> None:
    """Calls a kernel on as many threads as torch uses. The result does not depend on how many."""
    getattr(native, kernel)(lanes, torch.get_num_threads(), *arguments)


def with_kernel(
    kernel: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Gives a torch function a compiled version, which takes the same arguments.

    The kernel runs where it was built, the tensors suit it and no gradient is needed.
    """

    def decorate(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(reference)
        def function(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            given = (x for x in (*arguments, *named.values()) if isinstance(x, Tensor))
            tensors = [x for x in given if x.dtype != torch.long]
            if serves(*tensors) and not in_graph(*tensors):
                with suppress(Unsuitable):
                    return kernel(*arguments, **named)
            return reference(*arguments, **named)

        return function

    return decorate


def like(tensor: Tensor) -> Tensor:
    """An empty, contiguous tensor of this shape and type, for a kernel's result."""
    return tensor.new_empty(tensor.shape)


def voxelwise(
    formula: str,
    numbers: Sequence[Tensor | float],
    arrays: Sequence[Tensor],
    n: int = 1,
    m: int = 1,
) -> None:
    """Applies one of the formulas that native/instruction_set.h lists.

    Args:
        numbers: The formula's constants; tensors have a batch axis, which may be of size one.
        arrays: What it reads and writes. The first is `(batch, plane, ...)`, and sets the voxels.
        n: With `m`, the sizes that the formula leaves open, such as the number of echoes.
    """
    if not (0 < n <= MOST_PLANES and 0 < m <= MOST_PLANES):
        raise Unsuitable
    rows = [memory(x).reshape(x.shape[0], -1) if isinstance(x, Tensor) else [[x]] for x in numbers]
    if (batch := max(map(len, rows))) > 1:
        rows = [np.repeat(x, batch // len(x), 0) for x in rows]
    sizes = (arrays[0].shape[0], n, m, arrays[0].shape[2:].numel())
    table = np.concatenate(rows, 1, dtype=np.float32)
    run("apply_formula", formula, sizes, table, *map(memory, arrays))
