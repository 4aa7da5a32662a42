"""The steps around a solver that depend on its signal model, as they are for a user's own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.maps import Expectation
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.pipeline.maps.field import (
    odd_even_findings,
    remapped_field,
    with_joined_field,
)
from admm_t2star.pipeline.maps.slice_result import (
    PARAMETER,
    SliceResult,
    bright_tissue,
    decays_at,
    on_support,
    typical_voxels,
)
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import fit_echoes, solve_reference
from admm_t2star.solvers.signals.model import SignalModel

_CURVE_POINTS = 120

# Solves these slices under another treatment, and yields those that succeed with their indices.
SolveAgain = Callable[[Sequence[int], "Treatment"], Iterator[tuple[int, SliceResult]]]
# Puts a slice's result in place of its earlier one.
Keep = Callable[[int, SliceResult], None]


class Agreement:
    """Makes slices that were solved one by one agree. Most signal models leave nothing open."""

    def add(self, index: int, result: SliceResult) -> None:
        """Hears of each result that is kept."""

    def settle(self, solve_again: SolveAgain, keep: Keep) -> list[str]:
        """Runs once all slices have ended, and returns warnings of what still disagrees."""
        return []


@dataclass(frozen=True)
class Treatment:
    """It travels to the workers. One exponential, and water and fat, have subclasses.

    Attributes:
        signal: The signal model.
    """

    signal: SignalModel

    @property
    def expectation(self) -> Expectation:
        """What the plausibility checks may assume of the echoes."""
        return Expectation(model="the signal model", falls=False)

    def describe(self) -> dict[str, Any]:
        """What the signal model adds to a run's identity and to its sidecars, as JSON values."""
        kind = type(self.signal)
        return {"SignalModel": f"{kind.__module__}.{kind.__qualname__}"}

    def check(self, scan: Scan) -> None:
        """Raises `InputError` if the signal model cannot be fitted to this scan's echoes."""

    def reference(self, problem: Problem) -> Solution:
        """The maps of a fully sampled slice, with no prior."""
        echoes = solve_reference(problem).echoes
        return fit_echoes(echoes, problem.echo_times, problem.noise, self.signal)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        """One slice's result, with what this model adds.

        Args:
            result: From `slice_result`.
            solution: A batch of that one slice.
            gain: `(y, z)`, what its signals are divided by; zero outside the support.
            echo_times: `(echo,)` seconds.
        """
        further = {f"{PARAMETER}{name}": values[0] for name, values in solution.parameters.items()}
        voxels = typical_voxels(solution, gain)
        named = {"s0": solution.s0 / gain, "r2star": solution.r2star, **solution.parameters}
        named |= (
            {"field_hz": solution.field_hz} if "field_hz" in self.signal.free_parameters else {}
        )
        sampled = {name: x.flatten()[voxels].view(1, 1, -1, 1) for name, x in named.items()}
        times = torch.tensor(curve_times(echo_times)).to(solution.r2star).view(-1, 1, 1)
        with torch.no_grad():
            curves = self.signal.predict(times, **sampled).abs()[0, ..., 0].T
        rates = sampled["r2star"].flatten().tolist()
        result = replace(
            result,
            images=result.images | on_support(further, gain),
            decays=decays_at(solution, gain, voxels),
            fits=numbered([f"R2* = {rate:.1f} /s" for rate in rates], curves.tolist()),
        )
        if "field_hz" in named:
            return result
        return with_slice_field(result, solution, gain, echo_times)

    def agreement(self, slices: int, echo_times: np.ndarray) -> Agreement:
        """A new one, for a scan of this many slices and `(echo,)` times in seconds."""
        return Agreement()

    def finish(self, maps: Maps, slices: Mapping[int, SliceResult], axis: int) -> Maps:
        """The gathered maps, after what needs the whole volume.

        Args:
            maps: Of three dimensions.
            slices: The results by index, without their images.
            axis: That of the maps along which the slices lie.
        """
        return with_joined_field(maps, slices, axis)


def with_slice_field(
    result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
) -> SliceResult:
    """For a field that is the slope of the echoes' phase: with any odd-even phase removed."""
    echoes = solution.echoes[0].numpy(force=True)[..., None]
    tissue = bright_tissue(solution, gain).numpy(force=True)[..., None]
    field = result.images["field_hz"][..., None]
    field, odd_even = remapped_field(field, tissue, lambda index: echoes[:, *index], echo_times)
    findings = odd_even_findings(odd_even.radians(field.shape) if odd_even else None, tissue)
    images = result.images | {"field_hz": field[..., 0] * result.images["support"]}
    return replace(result, images=images, findings=result.findings | findings)


def curve_times(echo_times: np.ndarray) -> np.ndarray:
    """The times in seconds at which `Maps.decay_fits` are given."""
    return np.linspace(echo_times[0], echo_times[-1], _CURVE_POINTS)


def numbered(labels: list[str], curves: list[list[float]]) -> dict[str, list[float]]:
    """The curves by their labels, which a number keeps apart."""
    pairs = enumerate(zip(labels, curves, strict=True), 1)
    return {f"{number}: {label}": curve for number, (label, curve) in pairs}
