"""Many small nonlinear least-squares problems at once, one for each voxel.

The voxel is the last axis throughout, so that each step is a few long vector operations.
"""

from collections.abc import Callable

import numpy as np

# From parameters (parameter, voxel) to data less model (row, voxel), and the model's Jacobian
# (parameter, row, voxel), all real.
Linearisation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Keeps a normal matrix with a unit diagonal positive definite in single precision.
_RIDGE = 1e-6


def minimise(
    linearise: Linearisation, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, steps: int
) -> np.ndarray:
    """Levenberg-Marquardt steps within bounds. No voxel ends worse than it starts.

    Args:
        linearise: Gives the residual and the Jacobian at given parameters.
        start: `(parameter, voxel)`.
        lower: Lower bounds, which broadcast to `start`.
        upper: Upper bounds, which broadcast to `start`.
        steps: How many to take.

    Returns:
        `(parameter, voxel)`.
    """

    def normal_equations(at: np.ndarray) -> list[np.ndarray]:
        residual, jacobian = linearise(at)
        gradient = np.einsum("prv,rv->pv", jacobian, residual)
        return [at, gram(jacobian), gradient, np.einsum("rv,rv->v", residual, residual)]

    lower, upper = lower.astype(start.dtype), upper.astype(start.dtype)
    state = normal_equations(start.clip(lower, upper))
    damping = np.full(start.shape[1], 1e-3, start.dtype)
    for _ in range(steps):
        at, normal, gradient, cost = state
        # A parameter that presses on its bound is held, so that the others can still converge.
        free = ~(((at <= lower) & (gradient < 0)) | ((at >= upper) & (gradient > 0)))
        step = solve(normal * (free & free[:, None]), gradient * free, damping)
        trial = normal_equations((at + step).clip(lower, upper))
        better = trial[-1] < cost
        state = [np.where(better, new, old) for new, old in zip(trial, state, strict=True)]
        damping = np.where(better, damping / 10, np.maximum(damping * 10, 0.03))
    return state[0]


def gram(jacobian: np.ndarray) -> np.ndarray:
    """JᵀJ `(parameter, parameter, voxel)` of a real `(parameter, row, voxel)` Jacobian."""
    count = len(jacobian)
    normal = np.empty((count, count, jacobian.shape[2]), jacobian.dtype)
    for i in range(count):
        normal[i, i:] = normal[i:, i] = np.einsum("prv,rv->pv", jacobian[i:], jacobian[i])
    return normal


def solve(normal: np.ndarray, right: np.ndarray, damping: np.ndarray | float = 0.0) -> np.ndarray:
    """x `(parameter, voxel)` with (N + damping · diag N) x = right, by Gaussian elimination.

    Args:
        normal: N, `(parameter, parameter, voxel)`, positive semidefinite.
        right: `(parameter, voxel)`.
        damping: A number, or `(voxel,)`.
    """
    index = np.arange(len(right))
    scale = 1 / np.sqrt(normal[index, index] + 1e-20)
    matrix, result = normal * scale * scale[:, None], right * scale
    matrix[index, index] = 1 + _RIDGE + damping
    for i in index:
        np.maximum(matrix[i, i], _RIDGE, out=matrix[i, i])
        factors = matrix[i + 1 :, i] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= factors[:, None] * matrix[i, i + 1 :]
        result[i + 1 :] -= factors * result[i]
    for i in index[::-1]:
        result[i] /= matrix[i, i]
        result[:i] -= matrix[:i, i] * result[i]
    return result * scale


def deviation(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The standard deviation `(voxel,)` of a function of the parameters, under unit noise.

    Args:
        normal: JᵀJ, `(parameter, parameter, voxel)`.
        gradient: The function's gradient, `(parameter, voxel)`.
    """
    return np.sqrt(abs((gradient * solve(normal, gradient)).sum(0)))
