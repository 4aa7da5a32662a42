"""The kernels in native/, where they were built. Each has an equal in torch."""

from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    _native: Any = import_module("admm_t2star.operators._native")
except ImportError:
    _native = None

# Floats to a vector, for each instruction set of this processor; 0 stands for torch.
WIDTHS = (*(_native.widths() if _native else ()), 0)
lanes = WIDTHS[0]


def serves(*tensors: Tensor, kernel: str = "convolve") -> bool:
    """Whether a kernel can take these tensors: single precision, in main memory.

    In an editable install, the last build may be older than the kernel.
    """
    suitable = (
        x.is_cpu and x.dtype in (torch.float32, torch.complex64) and x.numel() for x in tensors
    )
    return lanes > 0 and hasattr(_native, kernel) and all(suitable)


def in_graph(*tensors: Tensor) -> bool:
    """Whether a result of these tensors would need a gradient."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def memory(tensor: Tensor) -> np.ndarray:
    """The values in C order; shared with the tensor if it is contiguous."""
    return tensor.detach().resolve_conj().resolve_neg().contiguous().numpy()


def run(kernel: str, *arguments: Any) -> None:
    """Calls a kernel on as many threads as torch uses. The result does not depend on how many."""
    getattr(_native, kernel)(lanes, torch.get_num_threads(), *arguments)
