"""Refitting estimated coil sensitivities to all samples, given the echoes."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from admm_t2star.operators.folded import FoldedSense
from admm_t2star.solvers.elementwise import inner, power, scaled
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.steps.equalise import DataTerm

_COSINES, _MOST_ITERATIONS = 24, 10
# An iteration that explains a smaller share of the samples' energy only fits the echoes' errors.
_WORTHWHILE = 1e-4


def with_coil_sets(problem: Problem) -> Problem:
    sets, encoding = problem.coil_sets, problem.encoding
    assert sets is not None
    encoding = encoding.with_maps(sets) if len(sets) == 1 else FoldedSense(encoding, sets)
    return replace(problem, encoding=encoding)


@torch.no_grad()
def refined(data: DataTerm, echoes: Tensor) -> tuple[DataTerm, float]:
    """With a smooth correction to the maps; also the share of the energy that it explains.

    The correction is a sum of cosines, which unlike ESPIRiT's maps need not be periodic.
    """
    maps = data.encoding.maps
    support = power(maps).sum(1, keepdim=True) > 0
    correction, gain = _least_squares(data, echoes * support)
    if not gain:
        return data, 0.0
    old, change = data.unmixed(maps), data.unmixed(correction * support)
    # A change along the maps themselves would only rescale the echoes.
    new = old + change - old * (old.conj() * change).sum(1, keepdim=True)
    return data.with_maps(scaled(new, (power(new).sum(1, keepdim=True) + 1e-20).rsqrt())), gain


def _least_squares(data: DataTerm, echoes: Tensor) -> tuple[Tensor, float]:
    """Conjugate gradients, whose early stop keeps the correction small where there is no signal."""
    encoding = data.encoding
    y, z = (_cosines(size, echoes) for size in echoes.shape[-2:])

    def normal(maps: Tensor) -> Tensor:
        if isinstance(encoding, FoldedSense):
            return y.T @ (encoding.coil_normal(echoes, maps) @ z)
        return y.T @ (encoding.coil_normal(echoes[0], maps[0])[None] @ z)

    pairs = zip(data.coil_images, echoes.conj().resolve_conj().split(1, 1), strict=True)
    matched = reduce(torch.add, (coils * echo for coils, echo in pairs))
    residual = y.T @ (matched @ z) - normal(encoding.maps)
    direction, total, gain = residual, torch.zeros_like(residual), 0.0
    energy, whole = inner(residual, residual).sum(), inner(data.samples, data.samples).sum()
    for _ in range(_MOST_ITERATIONS):
        response = normal(y @ direction @ z.T)
        length = energy / inner(direction, response).sum()
        if not (share := float(length * energy / whole)) > _WORTHWHILE:
            break
        total, residual = total + length * direction, residual - length * response
        previous, energy, gain = energy, inner(residual, residual).sum(), gain + share
        direction = residual + energy / previous * direction
    return y @ total @ z.T, gain


def _cosines(size: int, like: Tensor) -> Tensor:
    """`(size, order)`, the higher orders weaker, so that smooth corrections come first."""
    order = torch.arange(min(_COSINES, max(size // 4, 2)), device=like.device)
    position = (torch.arange(size, device=like.device)[:, None] + 0.5) / size
    basis = torch.cos(torch.pi * position * order)
    return (basis / basis.norm(dim=0) / (1 + (3 * order / _COSINES) ** 2).sqrt()).to(like.dtype)
