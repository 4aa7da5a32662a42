"""The default echo prior, which holds the phase as well as the magnitude, and its shrinkage."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.operators.coarse import blur_coarse, coarsen, spread
from admm_t2star.operators.elementwise import AIR_LEVEL, magnitude
from admm_t2star.operators.subspace import COMPONENTS, Subspace
from admm_t2star.operators.wavelets import LEVELS, WaveletFrame
from admm_t2star.solvers.control.features import FEATURES
from admm_t2star.solvers.control.schedules import Schedule
from admm_t2star.solvers.gradients import side_input
from admm_t2star.solvers.priors.channels import (
    CHANNELS,
    ERROR_SCALE,
    INPUT_GAINS,
    REFINER_CHANNELS,
    Channels,
    apply_refinement,
    normalise_channels,
    refiner_input,
)
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.priors.phase import aligned_phase
from admm_t2star.solvers.priors.refiner import Refiner
from admm_t2star.solvers.priors.released import turn_into_version1

# The Daubechies wavelet of each iteration in turn. Long and short filters alternate.
_WAVELETS = (4, 8, 3, 6, 5, 7, 2, 1)


class JointShrinkage(nn.Module):
    """An empirical Wiener filter that shrinks the channels of a wavelet coefficient together.

    A coefficient keeps the share e/(1 + e) of itself, where e is a learned average over the
    channels of (coefficient/threshold)². An edge that is clear in S0 thus survives in R2* too, and
    large coefficients, unlike under soft thresholding, lose almost nothing.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.coupling = Schedule(torch.eye(channels)[None] / 3)

    def forward(self, details: Tensor, thresholds: Tensor) -> Tensor:
        """What `(batch, channel, 1, 1)` thresholds remove from `(batch, channel, y, z)`."""
        shares = (3 * self.coupling.value).softmax(2) / thresholds.flatten(1)[:, None].square()
        # The frame keeps its details in this order, so the product needs no copy.
        return _removed(details.transpose(1, 2), shares).transpose(1, 2)


@with_kernel(formulas.joint_shrinkage)
def _removed(rows: Tensor, shares: Tensor) -> Tensor:
    return rows / (shares[:, None] @ rows.square()).add_(1)


def decay_basis(echo_times: Tensor) -> Tensor:
    """Orthonormal `(component, echo)`: the singular vectors of decays, and zeros beyond those."""
    times = echo_times.detach().double().cpu()
    times = (times - times[0]) / (times[-1] - times[0])
    rates = 5 * torch.linspace(0, 1, 64, dtype=times.dtype) ** 2
    basis = torch.linalg.svd(torch.exp(-rates[:, None] * times)).Vh[:COMPONENTS]
    basis = nn.functional.pad(basis * basis[:, :1].sign(), (0, 0, 0, COMPONENTS - len(basis)))
    return basis.to(echo_times)


class PhaseCoherentPrior(nn.Module):
    """Sparsity of the echoes once their smooth phase and their decay are taken out.

    What is left is mostly one real image, so aliasing that the paper's prior leaves in the phase
    stands out and is shrunk. Each stage uses another of Db1–Db8 at another shift. The prior also
    says how unsure it is of each component, which lets the data act where they are needed.

    Args:
        stages: Number of stages with values of their own; later stages reuse the last.
        width: Channels of a small network that adapts the shrinkage and the uncertainty to each
            voxel; 0 leaves it out.
        adaptive: Whether the values follow the features of the scan.
        steered: True gives the shipped model's prior, which this class describes. False gives the
            simpler prior of weights of format version 1, from `priors/released.py`.
        bright_echoes: The local brightness is that of the brightest of this many first echoes.
            Water and fat cancel in a first echo that is opposed-phase.
    """

    def __init__(
        self,
        stages: int = 10,
        width: int = 16,
        adaptive: bool = True,
        steered: bool = False,
        bright_echoes: int = 1,
    ) -> None:
        super().__init__()
        self.stages, self.width, self.adaptive, self.steered = stages, width, adaptive, steered
        self.bright_echoes = bright_echoes

        def schedule(initial: Tensor) -> Schedule:
            stacked = initial.expand(stages, *initial.shape)
            return Schedule(stacked, adaptive * len(FEATURES), common=True)

        # Real parts of components 1 to 4, their imaginary parts, then the remaining components.
        log_variance = torch.tensor([1, 0.3, 0.05, 0.02, 0.2, 0.2, 0.05, 0.02, 0.01]).log()
        by_level = -0.5 * torch.arange(LEVELS)[:, None].expand(LEVELS, CHANNELS)
        self.estimate_phase: Callable[..., Tensor] = aligned_phase
        # The blurs and the pooling that `estimate_phase` takes.
        self.log_phase = schedule(torch.tensor([1.2, 2.0, 0.5, 10.0]).log())
        self.log_threshold = schedule(by_level)
        self.log_variance = schedule(log_variance)
        self.momentum = schedule(torch.full((CHANNELS,), 0.5))
        self.remainder = schedule(torch.tensor(0.5))
        # The blur of the local brightness, and the power of it that the channels are divided by.
        self.log_brightness = schedule(torch.tensor([4.0, 0.4]).log())
        self.shrinkage: nn.Module = JointShrinkage(CHANNELS)
        self.refiner = Refiner(REFINER_CHANNELS, width, schedule) if width and steered else None
        if not steered:
            turn_into_version1(self)

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        """Better echoes `(batch, echo, y, z)`, with their covariance and the refiner's memory."""

        def scheduled(schedule: Schedule) -> Tensor:
            return schedule(context.stage, context.features)[..., None, None]

        subspace = self.subspace(echoes, context)
        channels = self._channels(echoes, subspace, scheduled(self.momentum), context)
        thresholds = context.threshold[:, None] * scheduled(self.log_threshold).exp()
        iteration = context.stage if context.iteration is None else context.iteration
        removed = self.shrink(channels.extrapolated, thresholds, iteration)
        output, memory = self._refine(channels, removed, context)
        images = (output, channels.extrapolated, removed, channels.components, channels.gain)
        values = (scheduled(self.remainder)[:, None], scheduled(self.log_variance))
        change, kept, *variances = apply_refinement(*images, *values, ERROR_SCALE)
        estimate = subspace.expand(change, echoes, kept)
        return PriorEstimate(estimate, memory, subspace.scaling(*variances))

    def subspace(self, echoes: Tensor, context: PriorContext) -> Subspace:
        """The smooth phase to take out of the echoes, and the decays to project them on."""
        settings = self.log_phase(context.stage, context.features).exp()
        phases = [
            self.estimate_phase(images[None], context.echo_times, *values)
            for images, values in zip(side_input(echoes), settings, strict=True)
        ]
        phase = phases[0] if len(phases) == 1 else torch.cat(phases)
        return Subspace(phase, decay_basis(context.echo_times))

    def shrink(self, images: Tensor, thresholds: Tensor, iteration: int) -> Tensor:
        """What shrinkage by `(batch, level, channel, 1, 1)` thresholds takes out of the images."""
        shift = (3 * iteration, 5 * iteration + iteration // 2)
        frame = WaveletFrame(images, (_WAVELETS[iteration % len(_WAVELETS)],))
        details = frame.analyse(images.roll(shift, (-2, -1)))[0]
        pairs = zip(details, thresholds.unbind(1), strict=True)
        removed = [self.shrinkage(level, limit) for level, limit in pairs]
        return frame.synthesise(removed).roll((-shift[0], -shift[1]), (-2, -1))

    def _channels(
        self, echoes: Tensor, subspace: Subspace, momentum: Tensor, context: PriorContext
    ) -> Channels:
        components, correction = subspace.project(echoes), subspace.project(context.correction)
        # Dividing by the local brightness keeps dim tissue from being taken for noise.
        blur, exponent = self.log_brightness(context.stage, context.features).exp().unbind(1)
        leading = coarsen(magnitude(side_input(echoes[:, : self.bright_echoes])))
        levels = zip(leading.amax(1, keepdim=True), blur, strict=True)
        blurred = torch.stack([blur_coarse(*pair) for pair in levels])
        brightness = spread((blurred + AIR_LEVEL).log(), echoes.shape)
        values = (exponent.view(-1, 1, 1, 1).clamp(max=1), momentum, ERROR_SCALE)
        return Channels(*normalise_channels(echoes, brightness, components, correction, *values))

    def _refine(
        self, channels: Channels, removed: Tensor, context: PriorContext
    ) -> tuple[Tensor, Tensor | None]:
        """The refiner's output and memory. With no refiner the output is zero: no change."""
        if self.refiner is None:
            return removed.new_zeros(len(removed), REFINER_CHANNELS, *removed.shape[2:]), None
        groups = (channels.extrapolated, removed, channels.correction, channels.extras)
        images = refiner_input(INPUT_GAINS, *groups)
        return self.refiner(images, context.memory, context.stage, context.features)
