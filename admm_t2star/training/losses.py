"""What training minimises."""

from dataclasses import dataclass

from torch import Tensor

from admm_t2star.solvers.elementwise import magnitude
from admm_t2star.solvers.problem import Solution
from admm_t2star.training.example import Example, SelfSupervised


@dataclass(frozen=True)
class Loss:
    """A weighted sum of errors; configs/loss/default.yaml explains the terms."""

    r2star: float = 1.0
    s0: float = 0.3
    echoes: float = 1.0
    lesions: float = 0.0
    microbleeds: float = 0.0

    def __call__(self, solution: Solution, example: Example) -> dict[str, Tensor]:
        """The `loss`, and with a reference the paper's `error` too."""
        if isinstance(example, SelfSupervised):
            held_out = example.held_out
            misfit = held_out.encoding.forward(solution.echoes) - held_out.kspace
            return {"loss": magnitude(misfit).sum() / magnitude(held_out.kspace).sum()}
        reference, tissue = example.reference, example.tissue
        r2star, s0 = reference.r2star[tissue], reference.s0[tissue]
        miss = (solution.r2star[tissue] - r2star).abs()
        error = (miss / r2star).mean()
        # The paper's measure discounts high R2*, where lesions are, and so would blur them away.
        excess = (r2star / r2star.median() - 2).clamp(0, 2)
        loss = (
            self.r2star * error
            + self.s0 * ((solution.s0[tissue] - s0).abs() / s0).mean()
            + self.echoes * magnitude(solution.echoes - reference.echoes).mean()
            + self.lesions * (excess * miss / r2star).mean()
        )
        if example.microbleeds is not None:
            misses = _regional_misses(solution.r2star[tissue], r2star, example.microbleeds[tissue])
            loss = loss + self.microbleeds * misses.sum()
        return {"loss": loss, "error": error}


def _regional_misses(estimate: Tensor, reference: Tensor, labels: Tensor) -> Tensor:
    """The relative error of the mean in each region labelled above 0."""
    present = labels.unique()
    regions = (labels == present[present > 0, None]).to(estimate.dtype)
    return ((regions @ estimate) / (regions @ reference) - 1).abs()
