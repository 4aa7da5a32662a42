"""The paper's echo prior."""

from dataclasses import dataclass

from torch import Tensor

from admm_t2star.algorithms.prox import nonnegative_prox_step
from admm_t2star.operators.elementwise import magnitude, scaled
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.part import Part
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate


@dataclass(eq=False)
class MagnitudePrior(Part):
    """The paper's prior: λ1‖ΦX‖₁ on each echo's magnitude in the Db1–Db8 frame, the phase free.

    Each call takes one step on the dual of the prox in Eq. 29 and remembers it, so an unrolled
    model with this prior has the same fixed points as exact mode.

    Args:
        in_place: Whether it may overwrite the memory that it is handed, which spares a copy.
    """

    in_place: bool = False

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        magnitudes = magnitude(echoes)
        shrunk, dual = nonnegative_prox_step(
            magnitudes, context.threshold, WaveletFrame(magnitudes), context.memory, self.in_place
        )
        return PriorEstimate(scaled(echoes, shrunk / magnitudes), dual)
