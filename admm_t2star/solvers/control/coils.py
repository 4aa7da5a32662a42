"""Refitting estimated coil sensitivities to all samples, given the echoes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.errors import InputError
from admm_t2star.operators.coarse import separable
from admm_t2star.operators.elementwise import power, relative_norm, scaled
from admm_t2star.operators.encoding import sum_over_echoes
from admm_t2star.operators.folded import FoldedSense
from admm_t2star.solvers.control.features import COLUMN
from admm_t2star.solvers.control.stages import StageOutput
from admm_t2star.solvers.data_term import DataTerm
from admm_t2star.solvers.gradients import side_input
from admm_t2star.solvers.problem import Problem

# ESPIRiT leaves out kernels whose singular value is a smaller share of the largest. The default
# model takes the low cut, under which dim tissue beside bright tissue gets maps too.
SINGULAR_VALUE_CUT, LOW_SINGULAR_VALUE_CUT = 0.01, 0.003


@dataclass
class CoilRefinement:
    """Starts from a problem's `coil_sets`, and adds a smooth correction once the echoes settle.

    The correction is a sum of cosines, which unlike ESPIRiT's maps need not be periodic. A problem
    without `coil_sets` keeps its maps as they were given.

    Args:
        cosines: The largest number of cosines along each axis.
        iterations: The most conjugate-gradient steps of one refit.
        every: The maps may be refitted after every so many stages.
        settled: Echoes that a stage changes by a larger share still hold aliasing, which the maps
            would take up.
        least_centre: A slice with a smaller share of the centre of k-space keeps some aliasing,
            and is never refitted.
        least_gain: A step that explains a smaller share of the samples' energy only fits the
            errors of the echoes, and is not taken.
        gain_to_repeat: The share that a refit must explain for another to be tried.
        singular_value_cut: How the pipeline estimates the first maps: ESPIRiT leaves out kernels
            that are weaker than this share of the strongest.
        within_box: Whether `reconstruct` solves only the box that holds the object, which is
            quicker. The maps are zero outside it. A GPU solves whole slices, to keep its batches.
    """

    cosines: int = 24
    iterations: int = 10
    every: int = 3
    settled: float = 0.1
    least_centre: float = 0.905
    least_gain: float = 1e-4
    gain_to_repeat: float = 1e-3
    singular_value_cut: float = SINGULAR_VALUE_CUT
    within_box: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.singular_value_cut < 1:
            raise InputError(
                f"singular_value_cut is {self.singular_value_cut}; give a share between 0 and 1"
            )

    def with_coil_sets(self, problem: Problem) -> Problem:
        """The problem with its `coil_sets` as the maps of its encoding."""
        sets, encoding = problem.coil_sets, problem.encoding
        if sets is None:
            return problem
        is_folded = len(sets) > len(problem.kspace)
        encoding = FoldedSense(encoding, sets) if is_folded else encoding.with_maps(sets)
        return replace(problem, encoding=encoding)

    def __call__(self, output: StageOutput, pending: Tensor) -> tuple[DataTerm, Tensor]:
        """The data term for the next stage, and which of the `pending` slices may still improve."""
        stage, echoes, slices = output.stage, output.state.echoes, len(pending)
        if (stage.iteration + 1) % self.every or not output.earlier or not pending.any():
            return stage.data, pending
        due = pending & (stage.features[:slices, COLUMN["centre"]] > math.log(self.least_centre))
        due &= relative_norm(echoes - output.earlier[-1], echoes, slices) < self.settled
        if not due.any():
            return stage.data, pending
        data, gain = self.refit(stage.data, side_input(echoes), due)
        return data, torch.where(due, gain > self.gain_to_repeat, pending)

    def refit(self, data: DataTerm, echoes: Tensor, due: Tensor) -> tuple[DataTerm, Tensor]:
        """The data term with better maps in the `due` slices, and the share of energy gained."""
        maps = data.encoding.maps
        support = power(maps).sum(1, keepdim=True) > 0
        echoes, (y, z) = echoes * support, (self._basis(size, maps) for size in maps.shape[-2:])
        normal = data.encoding.coil_normal(echoes)
        # Stopping early keeps the correction small where there is no signal.
        coefficients, gain = conjugate_gradient(
            lambda coefficients: separable(y.T, z.T, normal(separable(y, z, coefficients))),
            separable(y.T, z.T, sum_over_echoes(data.coil_images, echoes) - normal(maps)),
            self.iterations,
            len(due),
            least_gain=self.least_gain * data.energy.detach() / due.view(-1, 1, 1, 1),
        )
        if gain.any():
            old, change = data.unmixed(maps), data.unmixed(separable(y, z, coefficients) * support)
            # A change along the maps themselves would only rescale the echoes.
            new = old + change - old * (old.conj() * change).sum(1, keepdim=True)
            data = data.with_maps(scaled(new, (power(new).sum(1, keepdim=True) + 1e-20).rsqrt()))
        return data, (gain / data.energy).flatten()

    def _basis(self, size: int, like: Tensor) -> Tensor:
        """Cosines `(size, order)`. Higher orders are weaker, so smooth corrections come first."""
        order = torch.arange(min(self.cosines, max(size // 4, 2)), device=like.device)
        position = (torch.arange(size, device=like.device)[:, None] + 0.5) / size
        basis = torch.cos(torch.pi * position * order)
        weakening = (1 + (3 * order / self.cosines) ** 2).sqrt()
        return (basis / basis.norm(dim=0) / weakening).to(like.real)
