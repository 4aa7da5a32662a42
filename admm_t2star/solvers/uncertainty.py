"""A small network that predicts how far each voxel's R2* may be off."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from admm_t2star.solvers.conditions import STEERED_FEATURES
from admm_t2star.solvers.elementwise import AIR_LEVEL, magnitude
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.steps.decay import plain_fit

COVERAGE = 0.9
_CLUES, _WIDTH = 8, 16


class UncertaintyHead(nn.Module):
    """Scales the spread that the measured misfit would cause, by clues to where errors gather.

    Training fits it to the `COVERAGE` quantile of the error. It reads the reconstruction and has
    no say in it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.near = nn.Conv2d(_CLUES, _WIDTH, 3, padding=1)
        self.wide = nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1)
        self.scan = nn.Linear(STEERED_FEATURES, _WIDTH + 1)
        self.leave = nn.Conv2d(_WIDTH, 1, 1)
        self.value = nn.Parameter(torch.zeros(()))
        for parameter in (*self.leave.parameters(), *self.scan.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self,
        solution: Solution,
        estimate: Tensor,
        earlier: Tensor,
        misfit: Tensor,
        echo_times: Tensor,
        conditions: Tensor,
    ) -> Tensor:
        """The half-width `(batch, y, z)` in 1/s.

        Args:
            solution: What the model returns.
            estimate: The echoes as the prior last gave them, before the data corrected them.
            earlier: The echoes a few stages before the end.
            misfit: `(batch,)`, of `estimate`.
            echo_times: `(echo,)` seconds.
            conditions: `(batch, feature)`.
        """
        with torch.no_grad():
            expected, clues = _clues(solution, estimate, earlier, misfit, echo_times)
        by_scan = self.scan(conditions.detach())[..., None, None]
        features = functional.leaky_relu(self.near(clues) + by_scan[:, 1:], 0.15)
        around = self.wide(functional.avg_pool2d(features, 2, ceil_mode=True))
        features = features + functional.interpolate(around, features.shape[2:], mode="bilinear")
        factor = self.leave(functional.leaky_relu(features, 0.15)) + by_scan[:, :1] + self.value
        return expected * factor[:, 0].clamp(-8, 8).exp()


def widened_by_fold(uncertainty: Tensor, r2star: Tensor, sets: Tensor) -> Tensor:
    """Two sets of maps are orthogonal and two tissues' are not, so their `sets` of echoes mix."""
    own, folded = magnitude(sets.detach()[:, :1]).unbind()
    share = (folded / (own + AIR_LEVEL)).clamp(max=1)
    return uncertainty.hypot(0.5 * share * r2star.detach())


def _clues(
    solution: Solution, estimate: Tensor, earlier: Tensor, misfit: Tensor, echo_times: Tensor
) -> tuple[Tensor, Tensor]:
    """The spread of R2* if each echo were off by the misfit, and `(batch, clue, y, z)`."""
    sizes, times = magnitude(solution.echoes), echo_times.view(-1, 1, 1)
    misfit, span = misfit.view(-1, 1, 1) + 1e-4, echo_times[-1] - echo_times[0]
    weights = sizes**2 + 1e-6
    centred = times - (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    expected = 0.5 * misfit * (weights * centred**2).sum(1).rsqrt()
    rate = solution.r2star
    around = functional.avg_pool2d(rate[:, None], 3, 1, 1, count_include_pad=False)[:, 0]
    others = [
        plain_fit(magnitude(echoes), echo_times)[:, 1] / echo_times.mean()
        for echoes in (estimate, earlier)
    ]
    turned = (solution.echoes[:, 1:] * solution.echoes[:, :-1].conj()).sum(1)
    turned = turned / magnitude(turned)
    steepness = magnitude(turned - turned.roll(1, 1)) + magnitude(turned - turned.roll(1, 2))
    ratios = [
        sizes[:, 0] + AIR_LEVEL,
        rate.relu() * span + 0.1,
        *((rate - other).abs() / expected + 0.1 for other in (around, *others)),
        solution.residual * sizes[:, 0] / misfit + 0.1,
        magnitude(solution.echoes - estimate).mean(1) / misfit + 0.1,
        3 * steepness + 0.1,
    ]
    clues = torch.stack(ratios, 1).log()
    return expected, clues.contiguous(memory_format=torch.channels_last)
