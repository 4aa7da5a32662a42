"""Gradients through a linear map whose adjoint is known."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


def apply_linear(operator: LinearMap, adjoint: LinearMap, values: Tensor) -> Tensor:
    """`operator(values)`, with `adjoint` as its backward pass, which therefore saves no tensor."""
    return _Linear.apply(operator, adjoint, values)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: LinearMap, adjoint: LinearMap, values: Tensor) -> Tensor:
        ctx.operator, ctx.adjoint = operator, adjoint
        return operator(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        return None, None, apply_linear(ctx.adjoint, ctx.operator, gradient)
