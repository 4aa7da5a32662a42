"""What one training step works on."""

from dataclasses import dataclass

from torch import Tensor

from admm_t2star.evaluation.reference import automatic_tissue as automatic_tissue
from admm_t2star.solvers.problem import Problem, Solution


@dataclass(frozen=True)
class Supervised:
    """An undersampled slice, the maps of its fully sampled scan, and where to compare them.

    `microbleeds` labels each with 1, 2, ...; only the simulator knows where they are.
    """

    problem: Problem
    reference: Solution
    tissue: Tensor
    microbleeds: Tensor | None = None


@dataclass(frozen=True)
class SelfSupervised:
    """An undersampled slice less some of its samples, and those samples as a second problem."""

    problem: Problem
    held_out: Problem


Example = Supervised | SelfSupervised
