"""The paper's echo prior."""

from torch import Tensor, nn

from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.elementwise import polar
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.steps.prox import Budget, nonnegative_prox


class MagnitudePrior(nn.Module):
    """The paper's prior: λ1‖ΦX‖₁ on each echo's magnitude in the Db1–Db8 frame, the phase free.

    Each call takes one step on the dual of the true prox and remembers it, so an unrolled model
    with this prior has the same fixed points as exact mode.
    """

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        size, phase = polar(echoes)
        shrunk, dual = nonnegative_prox(
            size, context.threshold, WaveletFrame(size), Budget(1), context.memory
        )
        return PriorEstimate(phase * shrunk, dual)
