"""A small network that predicts how far each voxel's R2* may be off."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from admm_t2star.operators.elementwise import AIR_LEVEL, magnitude
from admm_t2star.solvers.control.features import FEATURES
from admm_t2star.solvers.control.stages import StageOutput
from admm_t2star.solvers.problem import Solution

COVERAGE = 0.9
_INPUTS, _LEAK = 8, 0.15


class UncertaintyHead(nn.Module):
    """Scales the spread of R2* that the prior's error would cause, by signs of where errors gather.

    Training fits it to the 90% quantile of the error. It reads the reconstruction as a constant, so
    a loss on the uncertainty reaches only its own parameters. It gives None after an echo update
    that measures no `prior_error`.

    Args:
        width: Channels of its hidden layers.
        fold_share: Two tissues that overlap in a folded field of view mix. The interval is widened
            by up to this share of R2* there.
    """

    def __init__(self, width: int = 16, fold_share: float = 0.5) -> None:
        super().__init__()
        self.width, self.fold_share = width, fold_share
        self.near = nn.Conv2d(_INPUTS, width, 3, padding=1)
        self.wide = nn.Conv2d(width, width, 3, padding=1)
        self.scan = nn.Linear(len(FEATURES), width + 1)
        self.leave = nn.Conv2d(width, 1, 1)
        self.value = nn.Parameter(torch.zeros(()))
        for parameter in (*self.leave.parameters(), *self.scan.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, solution: Solution, output: StageOutput) -> Tensor | None:
        """The half-width `(batch, y, z)` in 1/s, from the solution and the last stage's output."""
        if "prior_error" not in output.state.memory:
            return None
        slices = len(solution.r2star)
        with torch.no_grad():
            expected, inputs = _signs_of_error(solution, output)
            first = magnitude(output.state.echoes[:, 0])
            folded = (first[slices:].sum(0) / (first[:slices] + AIR_LEVEL)).clamp(max=1)
            mixing = self.fold_share * folded * solution.r2star
        by_scan = self.scan(output.stage.features[:slices].detach())[..., None, None]
        hidden = functional.leaky_relu(self.near(inputs) + by_scan[:, 1:], _LEAK)
        around = self.wide(functional.avg_pool2d(hidden, 2, ceil_mode=True))
        hidden = hidden + functional.interpolate(around, hidden.shape[2:], mode="bilinear")
        factor = self.leave(functional.leaky_relu(hidden, _LEAK)) + by_scan[:, :1] + self.value
        return (expected * factor[:, 0].clamp(-8, 8).exp()).hypot(mixing)


def _signs_of_error(solution: Solution, output: StageOutput) -> tuple[Tensor, Tensor]:
    """The spread of R2* if each echo were off by the prior's error, and the network's input."""
    echoes, rate, signal = solution.echoes, solution.r2star, output.stage.signal
    state, echo_times, own = output.state, output.stage.problem.echo_times, slice(len(rate))
    magnitudes, times = magnitude(echoes), echo_times.view(-1, 1, 1)
    error, estimate = (
        state.memory["prior_error"].view(-1, 1, 1) + 1e-4,
        state.memory["estimate"][own],
    )
    weights = magnitudes**2 + 1e-6
    centred = times - (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    expected = 0.5 * error * (weights * centred**2).sum(1).rsqrt()

    # R2* is less sure where it differs from that of its neighbours, the prior or an earlier stage.
    others = [functional.avg_pool2d(rate[:, None], 3, 1, 1, count_include_pad=False)[:, 0]]
    for images in (estimate, output.earlier[0][own]):
        start = None if state.maps is None else state.maps[own]
        maps = signal.fit(signal.observed(images), echo_times, None, start)[0]
        others.append(maps[:, 1] / echo_times.mean())
    step = (echoes[:, 1:] * echoes[:, :-1].conj()).sum(1)
    step = step / magnitude(step)
    field_gradient = magnitude(step - step.roll(1, 1)) + magnitude(step - step.roll(1, 2))
    ratios = [
        magnitudes[:, 0] + AIR_LEVEL,
        rate.relu() * (echo_times[-1] - echo_times[0]) + 0.1,
        *((rate - other).abs() / expected + 0.1 for other in others),
        solution.residual * magnitudes[:, 0] / error + 0.1,
        magnitude(echoes - estimate).mean(1) / error + 0.1,
        3 * field_gradient + 0.1,
    ]
    return expected, torch.stack(ratios, 1).log().contiguous(memory_format=torch.channels_last)
