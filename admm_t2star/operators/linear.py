"""Gradients through a linear map whose adjoint is known."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from admm_t2star.kernels.modes import is_transformed

LinearMap = Callable[[Tensor], Tensor]


def apply_linear(operator: LinearMap, adjoint: LinearMap, values: Tensor) -> Tensor:
    """`operator(values)`, with `adjoint` as its backward pass, which therefore saves no tensor."""
    return (_Transformable if is_transformed() else _Linear).apply(operator, adjoint, values)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: LinearMap, adjoint: LinearMap, values: Tensor) -> Tensor:
        ctx.operator, ctx.adjoint = operator, adjoint
        return operator(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        return None, None, apply_linear(ctx.adjoint, ctx.operator, gradient)


class _Transformable(_Linear):
    """The form that `torch.func` and forward mode need. Each call takes torch longer to set up."""

    @staticmethod
    def forward(operator: LinearMap, adjoint: LinearMap, values: Tensor) -> Tensor:  # type: ignore[override]
        return operator(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator, ctx.adjoint, _ = inputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply_linear(ctx.operator, ctx.adjoint, tangents[-1])

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Tensor, int]:
        operator, adjoint, values = arguments
        return torch.stack([apply_linear(operator, adjoint, x) for x in values.unbind(axes[-1])]), 0
