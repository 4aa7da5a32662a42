"""Batches of slices: joining problems, solutions and examples, and solving any batch."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.kernels.modes import is_transformed, without_autocast
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.solvers.problem import Problem, Solution


@dataclass(frozen=True)
class MixedBatch:
    """Problems that do not fit into one tensor, such as those of different protocols.

    A model solves them in turn. In its solution, shorter echo trains are padded with zeros.

    Attributes:
        problems: In the order of the batch.
    """

    problems: tuple[Problem, ...]

    def to(self, *arguments: Any, **named: Any) -> "MixedBatch":
        """Moves or converts each problem, as `Problem.to` does."""
        return MixedBatch(tuple(problem.to(*arguments, **named) for problem in self.problems))

    def slices(self) -> list[Problem]:
        """Each slice as a batch of one."""
        return [each for problem in self.problems for each in problem.slices()]


def collate(items: Sequence[Any]) -> Any:
    """Joins slices into a batch, in which each gets the answer that it gets alone.

    Args:
        items: Problems, solutions or training examples of one matrix size, or tuples or dicts that
            hold them. So this serves as the `collate_fn` of a `DataLoader`.

    Returns:
        One such item. Problems that differ in their echo times or number of coils, or that are
        folded or have another encoding than a plain `CartesianSense`, become a `MixedBatch`.
    """
    if not items:
        raise InputError("there is nothing to collate; give at least one problem")
    first = items[0]
    if is_dataclass(first):
        return _joined(items)
    if isinstance(first, Mapping):
        return {name: collate([item[name] for item in items]) for name in first}
    if isinstance(first, tuple | list):
        return tuple(map(collate, zip(*items, strict=True)))
    return default_collate(list(items))


def solve_batch(solve: Callable[[Problem], Solution], batch: Problem | MixedBatch) -> Solution:
    """Applies a solver of problems to any batch, and returns to the caller's units."""
    if torch.compiler.is_compiling():  # the steps depend on the data, and call kernels of their own
        return torch.compiler.disable(solve_batch)(solve, batch)
    if not isinstance(batch, Problem | MixedBatch):
        raise InputError("a model takes a Problem; make one with Problem.from_tensors or prepare")
    problems = batch.problems if isinstance(batch, MixedBatch) else [batch]
    try:
        with without_autocast(problems[0].kspace):
            return _joined([_in_callers_units(solve(problem), problem) for problem in problems])
    except RuntimeError as error:
        if not is_transformed():
            raise
        cause = " ".join(str(error).split()).partition(". ")[0]
        raise InputError(
            f"torch.func or forward mode cannot follow a step of this model ({cause}); use "
            "backward(), and collate in place of vmap"
        ) from error


def _in_callers_units(solution: Solution, problem: Problem) -> Solution:
    if problem.scale is None:
        peak = solution.echoes.detach()[:, 0].abs().amax((1, 2))
        if ((peak > 30) | ((peak < 0.02) & problem.kspace.flatten(1).any(1))).any():
            message = "the signal is far from 1, as the weights assume; use Problem.from_tensors"
            warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return solution.scaled(problem.scale)


def _joined(items: Sequence[Any]) -> Any:
    """Concatenates items along the batch axis, which each of their tensors already has."""
    first: Any = items[0]
    if len(items) == 1 or any(item is None for item in items):
        return first if len(items) == 1 else None
    if isinstance(first, Problem | MixedBatch):
        return _joined_problems([each for item in items for each in item.slices()])
    if isinstance(first, Solution):
        longest = max(items, key=lambda item: sum(map(len, item.history.values())))
        alike = len({getattr(item.explained, "shape", None) for item in items}) == 1
        changes = {"history": longest.history} | ({} if alike else {"explained": None})
        items = [replace(item, **changes) for item in items]
        first = items[0]
    if isinstance(first, Tensor):
        _require_one_matrix(items)
        longest = max(item.shape[1] for item in items)
        padding = ((0, 0) * (first.ndim - 2) + (0, longest - item.shape[1]) for item in items)
        return torch.cat(list(map(torch.nn.functional.pad, items, padding)))
    if is_dataclass(first):
        joined = {f.name: _joined([getattr(x, f.name) for x in items]) for f in fields(first)}
        return replace(first, **joined)  # type: ignore[type-var]
    if isinstance(first, dict):
        return {name: _joined([item[name] for item in items]) for name in first}
    return all(items) if isinstance(first, bool) else first


def _joined_problems(slices: list[Problem]) -> Problem | MixedBatch:
    first = slices[0]
    _require_one_matrix([each.encoding.maps for each in slices])

    def fits(other: Problem) -> bool:
        return (
            type(other.encoding) is CartesianSense
            and other.encoding._reweighting is None
            and other.kspace.shape == first.kspace.shape
            and torch.equal(other.echo_times, first.echo_times)
            and (other.coil_sets is None) == (first.coil_sets is None)
            and (other.coil_sets is None or len(other.coil_sets) == 1)
            and (other.scale is None) == (first.scale is None)
        )

    if not all(map(fits, slices)):
        return MixedBatch(tuple(slices))
    maps, mask = (torch.cat([getattr(p.encoding, x) for p in slices]) for x in ("maps", "mask"))
    shape = (1, *maps.shape[2:])
    return Problem(
        torch.cat([each.kspace for each in slices]),
        CartesianSense(maps, mask),
        first.echo_times,
        torch.cat([each.noise for each in slices]),
        _joined([each.coil_sets for each in slices]),
        _joined([None if each.scale is None else each.scale.expand(shape) for each in slices]),
    )


def _require_one_matrix(images: Sequence[Tensor]) -> None:
    if len(sizes := {tuple(image.shape[-2:]) for image in images}) > 1:
        raise InputError(f"a batch takes one matrix size, not {sorted(sizes)}; batch them apart")
