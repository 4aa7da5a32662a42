"""What training minimises."""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.solvers.elementwise import magnitude
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.uncertainty import COVERAGE
from admm_t2star.training.example import Example, SelfSupervised, Supervised

# Tissue dimmer than this counts for less, but still counts.
_BRIGHT = 0.5
# Tissue dimmer than this is too rare to sway the mean of all, so its own mean counts too.
_DARK, _DARK_SHARE = 0.15, 0.25


@dataclass(frozen=True)
class Loss:
    """A weighted sum of errors; configs/loss/default.yaml explains the terms."""

    r2star: float = 1.0
    s0: float = 0.3
    echoes: float = 1.0
    lesions: float = 0.0
    microbleeds: float = 0.0
    bias: float = 0.0

    def __call__(self, solution: Solution, example: Example) -> dict[str, Tensor]:
        """The `loss`, and with a reference the paper's `error` too."""
        if isinstance(example, SelfSupervised):
            held_out = example.held_out
            misfit = held_out.encoding.forward(solution.echoes) - held_out.kspace
            return {"loss": magnitude(misfit).sum() / magnitude(held_out.kspace).sum()}
        reference, tissue = example.reference, example.tissue
        estimate, r2star, s0 = (
            solution.r2star[tissue],
            reference.r2star[tissue],
            reference.s0[tissue],
        )
        errors = (estimate - r2star).abs() / r2star
        brightness = reference.echoes[:, 0].abs()[tissue]
        weights = (brightness / _BRIGHT).clamp(max=1).sqrt()
        weights = weights / weights.sum()
        # The paper's measure discounts high R2*, where lesions are, and so would blur them away.
        excess = (r2star / r2star.median() - 2).clamp(0, 2)
        # It also favours reading low. Like a user's regional mean, this leaves out bone and air.
        ordinary = weights * (r2star < 5 * r2star.median())
        loss = (
            weights @ (_tempered(errors) * (self.r2star + self.lesions * excess))
            + self.s0 * weights @ _tempered((solution.s0[tissue] - s0).abs() / s0)
            + self.echoes * magnitude(solution.echoes - reference.echoes).mean()
            + self.bias * ((ordinary @ estimate) / (ordinary @ r2star) - 1).abs()
        )
        dark = _regional_misses(estimate, r2star, (brightness < _DARK) & (ordinary > 0))
        loss = loss + self.bias * _DARK_SHARE * _tempered(dark).sum()
        if example.microbleeds is not None:
            misses = _regional_misses(estimate, r2star, example.microbleeds[tissue])
            loss = loss + self.microbleeds * _tempered(misses).sum()
        return {"loss": loss, "error": errors.mean()}


def overshoots(solution: Solution, example: Supervised) -> Tensor:
    """For each tissue voxel, the logarithm of its error over its uncertainty."""
    assert solution.uncertainty is not None
    misses = (solution.r2star.detach().relu() - example.reference.r2star).abs()
    return (misses / solution.uncertainty + 1e-6)[example.tissue].log()


def interval_loss(solution: Solution, example: Example) -> Tensor | float:
    """The pinball loss, which is least where the interval covers as often as it claims."""
    if solution.uncertainty is None or isinstance(example, SelfSupervised):
        return 0.0
    over = overshoots(solution, example)
    return torch.maximum(COVERAGE * over, (COVERAGE - 1) * over).mean()


def _tempered(errors: Tensor) -> Tensor:
    """The same up to 0.5, then logarithmic, so that a few hopeless voxels do not steer a step."""
    return errors.clamp(max=0.5) + 0.5 * (2 * errors.clamp(min=0.5)).log()


def _regional_misses(estimate: Tensor, reference: Tensor, labels: Tensor) -> Tensor:
    """The relative error of the mean in each region labelled above 0."""
    present = labels.unique()
    regions = (labels == present[present > 0, None]).to(estimate.dtype)
    return ((regions @ estimate) / (regions @ reference) - 1).abs()
