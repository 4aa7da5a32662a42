"""Conjugate gradients for a batch of least-squares problems."""

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import add_scaled, inner, per_slice
from admm_t2star.operators.linear import LinearMap


def conjugate_gradient(
    normal: LinearMap,
    right_side: Tensor,
    iterations: int,
    slices: int,
    covariance: LinearMap = lambda images: images,
    penalty: Tensor | None = None,
    curvature: LinearMap | None = None,
    least_gain: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Solves (N + penalty·C⁻¹) x = `right_side`, from x = 0.

    C is also the preconditioner. C⁻¹ times the search direction then follows from the same
    recurrence as the direction, so C is never inverted.

    Args:
        normal: N, a positive semi-definite map of complex `(image, channel, y, z)` tensors.
        right_side: Such a tensor.
        iterations: The most steps to take.
        slices: The number of separate problems. Consecutive images may belong to one.
        covariance: C, positive definite.
        penalty: `(slice, 1, 1, 1)`; by default zero.
        curvature: From x to ⟨x, N x⟩ of each slice, if that is cheaper than N x.
        least_gain: `(slice, 1, 1, 1)`. A slice stops before a step that would gain no more.

    Returns:
        x, and by how much it lowers each slice's quadratic, `(slice, 1, 1, 1)`.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return per_slice(inner(first, second), slices)

    penalty = right_side.real.new_zeros(()) if penalty is None else penalty
    residual = weighted = right_side  # `weighted` is C⁻¹ times the direction
    direction, solution = covariance(residual), None
    energy = weighted_energy = dot(residual, direction)  # the second is ⟨direction, weighted⟩
    gain, active, tiny = 0 * energy, torch.ones_like(energy), torch.finfo(energy.dtype).tiny ** 0.5
    for remaining in reversed(range(iterations)):
        if remaining or curvature is None:
            response = normal(direction)
            stiffness = dot(direction, response)
        else:
            stiffness = curvature(direction)
        length = energy / (stiffness + penalty * weighted_energy + tiny)
        if least_gain is not None:
            active = active * (length * energy > least_gain)
            length, remaining = length * active, remaining * bool(active.any())
        solution, gain = add_scaled(solution, length, direction), gain + length * energy
        if not remaining:
            break
        residual = add_scaled(residual, -length, add_scaled(response, penalty, weighted))
        preconditioned = covariance(residual)
        previous, energy = energy, dot(residual, preconditioned)
        momentum = energy / (previous + tiny)
        direction = add_scaled(preconditioned, momentum, direction)
        weighted = add_scaled(residual, momentum, weighted) if remaining > 1 else weighted
        # The residual is orthogonal to the last direction, which spares an inner product.
        weighted_energy = energy + momentum**2 * weighted_energy
    return torch.zeros_like(right_side) if solution is None else solution, gain
