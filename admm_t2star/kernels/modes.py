"""The modes of torch in which a kernel, a cache or a checkpoint would go wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint


def is_transformed() -> bool:
    """Whether this runs under `torch.func` or forward-mode differentiation.

    Any tensor may then carry a tangent, which neither `requires_grad` nor `no_grad` shows.
    """
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which the backward pass runs again in place of saving its tensors."""
    if is_transformed() or not torch.is_grad_enabled():  # torch.func takes no checkpoints
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False)


@contextmanager
def lasting() -> Iterator[None]:
    """Makes plain tensors, for a cache that outlives the caller's inference mode or transform."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        yield


def without_autocast(like: Tensor) -> torch.autocast:
    """Complex numbers have no bfloat16, and conjugate gradients need more than its three digits."""
    return torch.autocast(like.device.type, enabled=False)
