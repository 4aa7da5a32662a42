"""What training minimises."""

from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import magnitude
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.uncertainty import COVERAGE
from admm_t2star.training.example import AnyExample, Example, HeldOutExample

# Tissue dimmer than this counts for less, but still counts.
_BRIGHT = 0.5
# Tissue dimmer than this is too rare to move the overall mean, so its own mean counts too.
_DARK, _DARK_SHARE = 0.15, 0.25


@dataclass(frozen=True)
class MapLoss:
    """A weighted sum of the errors of each slice's maps. It is the default loss.

    For a `HeldOutExample`, it is the mean error of the held-out samples plus that of the centre,
    over the mean size of the held-out samples.

    Args:
        r2star: The weight of the paper's mean relative error of R2* in tissue.
        s0: The weight of the mean relative error of S0 in tissue.
        echoes: The weight of the mean absolute error of the complex echoes, everywhere.
        lesions: A further weight on the error of R2*, where R2* is above twice its median.
        microbleeds: The weight of the error of the mean R2* of each simulated microbleed.
        bias: The weight of the error of the mean R2* of all tissue, and of dark tissue.
    """

    r2star: float = 1.0
    s0: float = 0.3
    echoes: float = 1.0
    lesions: float = 0.0
    microbleeds: float = 0.0
    bias: float = 0.0

    def __call__(self, solution: Solution, batch: AnyExample) -> dict[str, Tensor]:
        """The `loss`, the `objective` to differentiate, and with a reference the paper's `error`.

        The objective is the logarithm of the loss, which gives easy and hard scans an equal say.
        """
        if isinstance(batch, HeldOutExample):
            loss = self.mean(_held_out_errors(solution, batch))
            return {"loss": loss, "objective": loss.log()}
        slices = [self._of_slice(solution, batch, index) for index in range(len(batch.tissue))]
        loss, error = map(self.mean, torch.stack(slices, 1))
        return {"loss": loss, "objective": loss.log(), "error": error}

    @staticmethod
    def mean(values: Tensor) -> Tensor:
        """The geometric mean, by which slices and validation batches are averaged."""
        return values.log().mean().exp()

    def _of_slice(self, solution: Solution, batch: Example, index: int) -> Tensor:
        found, reference = solution.select(index), batch.reference.select(index)
        tissue = batch.tissue[index, None]
        estimate, r2star, s0 = found.r2star[tissue], reference.r2star[tissue], reference.s0[tissue]
        errors = (estimate - r2star).abs() / r2star
        brightness = reference.echoes[:, 0].abs()[tissue]
        weights = (brightness / _BRIGHT).clamp(max=1).sqrt()
        weights = weights / weights.sum()
        # The paper's measure discounts high R2*, where lesions are, and so would blur them away.
        excess = (r2star / r2star.median() - 2).clamp(0, 2)
        # It also favours reading low, so the bias counts too, in tissue without bone and air.
        ordinary = weights * (r2star < 5 * r2star.median())
        acquired = reference.echoes[0].flatten(1).any(1)  # a batch pads shorter echo trains
        loss = (
            weights @ (_tempered(errors) * (self.r2star + self.lesions * excess))
            + self.s0 * weights @ _tempered((found.s0[tissue] - s0).abs() / s0)
            + self.echoes * magnitude(found.echoes - reference.echoes)[:, acquired].mean()
            + self.bias * ((ordinary @ estimate) / (ordinary @ r2star) - 1).abs()
        )
        dark = _regional_errors(estimate, r2star, (brightness < _DARK) & (ordinary > 0))
        loss = loss + self.bias * _DARK_SHARE * _tempered(dark).sum()
        if batch.microbleeds is not None:
            labels = batch.microbleeds[index, None][tissue]
            loss = (
                loss
                + self.microbleeds * _tempered(_regional_errors(estimate, r2star, labels)).sum()
            )
        return torch.stack([loss, errors.mean()])


def log_error_ratios(solution: Solution, batch: Example) -> Tensor:
    """For each tissue voxel, the logarithm of its error over its uncertainty."""
    assert solution.uncertainty is not None
    errors = (solution.r2star.detach().relu() - batch.r2star).abs()
    return (errors / solution.uncertainty + 1e-6)[batch.tissue].log()


def interval_loss(solution: Solution, batch: AnyExample) -> Tensor | float:
    """The pinball loss, which is least where the interval covers as often as it claims."""
    if solution.uncertainty is None or not isinstance(batch, Example):
        return 0.0
    ratios = log_error_ratios(solution, batch)
    return torch.maximum(COVERAGE * ratios, (COVERAGE - 1) * ratios).mean()


def _held_out_errors(solution: Solution, batch: HeldOutExample) -> Tensor:
    """The centre sets the maps' level. Unless it counts, a network trades it for the periphery."""
    errors, sizes = _sample_errors(solution, batch.held_out)
    if batch.centre is not None:
        errors = errors + _sample_errors(solution, batch.centre)[0]
    return errors / sizes


def _sample_errors(solution: Solution, samples: Problem) -> tuple[Tensor, Tensor]:
    """`(batch,)`: the mean error with which the echoes predict the samples, and their mean size."""
    errors, sizes = [], []
    for echoes, each in zip(solution.echoes, samples.slices(), strict=True):
        predicted = each.encoding.forward(echoes[None, : len(each.echo_times)])
        count = each.encoding.mask.sum()
        errors.append(magnitude(predicted - each.kspace).sum() / count)
        sizes.append(magnitude(each.kspace).sum() / count)
    return torch.stack(errors), torch.stack(sizes)


def _tempered(errors: Tensor) -> Tensor:
    """The errors, made logarithmic above 0.5 so that a few hopeless voxels do not steer a step."""
    return errors.clamp(max=0.5) + 0.5 * (2 * errors.clamp(min=0.5)).log()


def _regional_errors(estimate: Tensor, reference: Tensor, labels: Tensor) -> Tensor:
    """The relative error of the mean in each region labelled above 0."""
    present = labels.unique()
    regions = (labels == present[present > 0, None]).to(estimate.dtype)
    return ((regions @ estimate) / (regions @ reference) - 1).abs()
