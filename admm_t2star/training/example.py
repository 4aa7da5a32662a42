"""What one training step works on."""

from dataclasses import dataclass

from torch import Tensor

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


def automatic_tissue(reference: Solution, noise: float) -> Tensor:
    """Bool `(batch, y, z)`: voxels in which a relative error of R2* means something.

    They have signal in the first two echoes, and an R2* above 5 per second.
    """
    first, second = reference.echoes[:, 0].abs(), reference.echoes[:, 1].abs()
    return (first > max(0.25, 4 * noise)) & (second > max(0.08, 2 * noise)) & (reference.r2star > 5)
