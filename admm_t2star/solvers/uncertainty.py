"""A small network that predicts how far each voxel's R2* may be off."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.elementwise import AIR_LEVEL, magnitude, power
from admm_t2star.operators.fourier import fft2c, ifft2c, resize_centred
from admm_t2star.operators.gaps import line_share, ring_means, sampling_gaps
from admm_t2star.solvers.control.features import FEATURES, feature
from admm_t2star.solvers.control.stages import StageOutput
from admm_t2star.solvers.problem import Solution

COVERAGE = 0.9
_LEAK = 0.15
# A faster decay darkens the mean echo. If S0 is even, only noise keeps their correlation from −1.
_DECAY_ALONE = -0.9
# The acceleration that parallel imaging unfolds without a prior.
_UNFOLDED = 4


class UncertaintyHead(nn.Module):
    """Predicts R2*'s error: the spread that the prior's error would cause, times a learned map.

    Training fits it to the 90% quantile of the error. It reads the reconstruction as a constant, so
    a loss on the uncertainty reaches only its own parameters. It gives None after an echo update
    that does not measure `State.prior_error`.

    Args:
        width: Channels of its hidden layers.
        fold_share: Two tissues that overlap in a folded field of view mix. The interval is widened
            by up to this share of R2* there.
    """

    inputs = 8
    without_prior_error = "there is no uncertainty"

    def __init__(self, width: int = 16, fold_share: float = 0.5) -> None:
        super().__init__()
        self.width, self.fold_share = width, fold_share
        self.near = nn.Conv2d(self.inputs, width, 3, padding=1)
        self.wide = nn.Conv2d(width, width, 3, padding=1)
        self.scan = nn.Linear(len(FEATURES), width + 1)
        self.leave = nn.Conv2d(width, 1, 1)
        self.value = nn.Parameter(torch.zeros(()))
        for parameter in (*self.leave.parameters(), *self.scan.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, solution: Solution, output: StageOutput) -> Tensor | None:
        """The half-width `(batch, y, z)` in 1/s, from the solution and the last stage's output."""
        if output.state.prior_error is None:
            return None
        slices = len(solution.r2star)
        with torch.no_grad():
            expected, signs = self.signs_of_error(solution, output)
            inputs = torch.stack(signs, 1).log().contiguous(memory_format=torch.channels_last)
            first = magnitude(output.state.echoes[:, 0])
            folded = (first[slices:].sum(0) / (first[:slices] + AIR_LEVEL)).clamp(max=1)
            mixing = self.fold_share * folded * solution.r2star
        by_scan = self.scan(output.stage.features[:slices].detach())[..., None, None]
        hidden = functional.leaky_relu(self.near(inputs) + by_scan[:, 1:], _LEAK)
        around = self.wide(functional.avg_pool2d(hidden, 2, ceil_mode=True))
        hidden = hidden + functional.interpolate(around, hidden.shape[2:], mode="bilinear")
        factor = self.leave(functional.leaky_relu(hidden, _LEAK)) + by_scan[:, :1] + self.value
        return (expected * factor[:, 0].clamp(-8, 8).exp()).hypot(mixing)

    def signs_of_error(
        self, solution: Solution, output: StageOutput
    ) -> tuple[Tensor, list[Tensor]]:
        """The spread of R2* if each echo were off by the prior's error, and the network's input.

        Each is `(batch, y, z)` and positive. The first input is the first echo's magnitude.
        """
        echoes, rate, signal = solution.echoes, solution.r2star, output.stage.signal
        state, echo_times, own = output.state, output.stage.problem.echo_times, slice(len(rate))
        magnitudes, times = magnitude(echoes), echo_times.view(-1, 1, 1)
        error, estimate = _prior_error(output), state.estimate[own]
        weights = magnitudes**2 + 1e-6
        centred = times - (weights * times).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        expected = 0.5 * error * (weights * centred**2).sum(1).rsqrt()

        # R2* is less sure where it differs from its neighbours, the prior or an earlier stage.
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
        return expected, ratios


class GapUncertaintyHead(UncertaintyHead):
    """An `UncertaintyHead` that also sees how much of the image lies in wide gaps of k-space.

    Whole lines leave gaps that the coils cannot bridge. The aliasing from them looks like anatomy,
    so the prior keeps it, and the samples do not show the error.

    Args, beside those of `UncertaintyHead`:
        gap_margin: Measured anatomy hides more in such gaps than simulated anatomy does. So outside
            training, the interval widens by this many times their share of k-space.
        contrast_margin: The prior keeps fine detail of R2* where the echoes share an edge. Where S0
            cancels it in the mean echo, as in CSF that is dark and decays slowly, it is smoothed
            away, the more so the fewer voxels span the anatomy. Outside training, the interval
            widens there by up to this many times (acceleration − 4) / the object's side in voxels.
    """

    inputs = 12

    def __init__(
        self,
        width: int = 16,
        fold_share: float = 0.5,
        gap_margin: float = 0.6,
        contrast_margin: float = 0.0,
    ) -> None:
        super().__init__(width, fold_share)
        self.gap_margin, self.contrast_margin = gap_margin, contrast_margin

    def forward(self, solution: Solution, output: StageOutput) -> Tensor | None:
        half_width, encoding = super().forward(solution, output), output.stage.problem.encoding
        if half_width is None:
            return None
        # A second set of maps adds unknowns, which fit part of the error that the samples show.
        voxels = encoding.maps[:, 0].ne(0).sum((1, 2)).clamp(min=1).view(len(half_width), -1)
        factor = (voxels.sum(1) / voxels[:, 0]).sqrt().view(-1, 1, 1)
        if self.training:
            return half_width * factor
        with torch.no_grad():
            in_gaps = line_share(encoding) * sampling_gaps(encoding).mean((1, 2))
            acceleration = 1 / feature(output.stage.features, "sampling_rate")[: len(factor), 0]
            cancelled = (_detail_correlation(solution, half_width) - _DECAY_ALONE).clamp(0, 1)
            side = voxels[:, 0].sqrt().view(-1, 1, 1)
            unresolved = cancelled * (acceleration - _UNFOLDED).relu() / side
        factor = factor * (1 + self.gap_margin * in_gaps.view(-1, 1, 1))
        return half_width * factor * (1 + self.contrast_margin * unresolved)

    def signs_of_error(
        self, solution: Solution, output: StageOutput
    ) -> tuple[Tensor, list[Tensor]]:
        expected, signs = super().signs_of_error(solution, output)
        error, encoding = _prior_error(output), output.stage.problem.encoding
        gaps, in_lines = sampling_gaps(encoding), line_share(encoding).view(-1, 1, 1)
        # The images may be those of a box within the field of view.
        spectra = fft2c(resize_centred(solution.echoes[:, [0, -1]], (gaps.shape[1], gaps.shape[2])))
        brightness, shape = signs[0], (expected.shape[1], expected.shape[2])

        def energy_within(share: Tensor) -> Tensor:
            return resize_centred(power(ifft2c(spectra * share.sqrt()[:, None])).mean(1), shape)

        # Anatomy has no direction, so what the gaps hide is about what their rings hold elsewhere.
        filled, hidden = energy_within(gaps), energy_within(ring_means(gaps))
        nearby = spread(coarsen(hidden), hidden.shape)
        overall = ((hidden * brightness).mean((1, 2)) / brightness.mean((1, 2))).view(-1, 1, 1)
        ratios = [energy.sqrt() / error + 0.1 for energy in (filled, nearby, overall)]
        return expected, signs + [x.expand_as(expected) for x in (*ratios, (2 * in_lines).exp())]


def _detail_correlation(solution: Solution, half_width: Tensor) -> Tensor:
    """The local correlation of the fine detail of R2* with that of the mean echo's logarithm."""
    weights = 1 / (half_width.square() + 1e-6)  # which keeps air out
    maps = torch.stack([solution.r2star, (magnitude(solution.echoes).mean(1) + AIR_LEVEL).log()])
    means = spread(coarsen(weights * maps) / coarsen(weights), weights.shape)
    rate, echo = maps - means
    both, rates, echoes = coarsen(weights * torch.stack([rate * echo, rate**2, echo**2]))
    return spread(both / ((rates * echoes).sqrt() + 1e-12), weights.shape)


def _prior_error(output: StageOutput) -> Tensor:
    """The prior's error as `(batch, 1, 1)`, raised a little so that it can be divided by."""
    assert output.state.prior_error is not None
    return output.state.prior_error.view(-1, 1, 1) + 1e-4
