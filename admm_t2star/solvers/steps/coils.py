"""Refitting estimated coil sensitivities to all samples, given the echoes."""

from dataclasses import replace

import torch
from torch import Tensor

from admm_t2star.operators.encoding import combine_coils
from admm_t2star.operators.folded import FoldedSense
from admm_t2star.solvers.coarse import separable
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
    normal = encoding.coil_normal_for(echoes)
    matched = combine_coils(data.coil_images.transpose(0, 1), echoes.conj().resolve_conj()[:, None])
    residual = separable(y.T, z.T, matched - normal(encoding.maps))
    direction, total, gain = residual, torch.zeros_like(residual), 0.0
    energy, whole = inner(residual, residual).sum(), inner(data.samples, data.samples).sum()
    for _ in range(_MOST_ITERATIONS):
        response = separable(y.T, z.T, normal(separable(y, z, direction)))
        length = energy / inner(direction, response).sum()
        if not (share := float(length * energy / whole)) > _WORTHWHILE:
            break
        total, residual = total + length * direction, residual - length * response
        previous, energy, gain = energy, inner(residual, residual).sum(), gain + share
        direction = residual + energy / previous * direction
    return separable(y, z, total), gain


def _cosines(size: int, like: Tensor) -> Tensor:
    """`(size, order)`, the higher orders weaker, so that smooth corrections come first."""
    order = torch.arange(min(_COSINES, max(size // 4, 2)), device=like.device)
    position = (torch.arange(size, device=like.device)[:, None] + 0.5) / size
    basis = torch.cos(torch.pi * position * order)
    return (basis / basis.norm(dim=0) / (1 + (3 * order / _COSINES) ** 2).sqrt()).to(like.real)
