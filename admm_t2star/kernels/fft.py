"""The compiled FFT: the sizes that it takes, and how it is called."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.compiled import Unsuitable, memory

_RADICES = (8, 4, 2, *range(3, 128, 2))


def modulated_fft(values: Tensor, before: Tensor, after: Tensor, inverse: bool) -> Tensor:
    """The compiled `modulated_fft` of operators/fourier.py, which explains the arguments."""
    operands = (values, before, after)
    batch, *sizes, rows, columns = shape = np.broadcast_shapes(*(x.shape for x in operands))
    if not (plan(rows) and plan(columns) and all(x.is_complex() for x in operands)):
        raise Unsuitable
    axes = [(size, *(plan(size) or ()), frequency_order(size)) for size in (rows, columns)]
    result = values.new_empty(shape)
    for n in range(batch):
        given = [(*x.shape[1:3], memory(x[n % len(x)])) for x in operands]
        compiled.run("transform", sizes, inverse, *axes, *given, memory(result[n]))
    return result


@lru_cache(maxsize=64)
def plan(size: int) -> tuple[bytes, np.ndarray] | None:
    """The radices, and the roots of unity followed by the twiddle factors of each pass.

    None if the kernel cannot transform this size.
    """
    radices = _radices(size)
    if np.prod(radices) != size or size > 2**14:
        return None
    turns, span = [np.arange(size) / size], size
    for radix in radices:
        turns.append(np.outer(range(span // radix), range(1, radix)).ravel() / span)
        span //= radix
    return bytes(radices), np.exp(-2j * np.pi * np.concatenate(turns)).astype(np.complex64)


@lru_cache(maxsize=64)
def frequency_order(size: int) -> np.ndarray:
    """The frequency at each position of the kernel's spectrum, which is digit-reversed."""
    return np.arange(size, dtype=np.int32).reshape(_radices(size)[::-1]).T.flatten()


def _radices(size: int) -> list[int]:
    """Factors of `size` that the kernel has butterflies for; large primes are left out."""
    found = []
    for radix in _RADICES:
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return found
