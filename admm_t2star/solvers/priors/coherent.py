"""The default echo prior, which holds the phase as well as the magnitude."""

import torch
from torch import Tensor, nn

from admm_t2star.operators.subspace import COMPONENTS, Subspace
from admm_t2star.operators.wavelets import LEVELS, ORDERS, WaveletFrame
from admm_t2star.solvers.coarse import blur_coarse, coarsen, spread
from admm_t2star.solvers.conditions import Schedule
from admm_t2star.solvers.elementwise import magnitude
from admm_t2star.solvers.phase import smooth_phase
from admm_t2star.solvers.priors.channels import CHANNELS, Channels, levelled
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.priors.refiner import Refiner
from admm_t2star.solvers.priors.shrinkage import JointShrinkage

# Added to the local brightness, so that air is not raised without bound.
_DIMMEST = 0.03


def decay_basis(echo_times: Tensor) -> Tensor:
    """Orthonormal `(component, echo)`: the singular vectors of exponential decays."""
    times = echo_times.detach().double().cpu()
    times = (times - times[0]) / (times[-1] - times[0])
    rates = 5 * torch.linspace(0, 1, 64, dtype=times.dtype) ** 2
    basis = torch.linalg.svd(torch.exp(-rates[:, None] * times)).Vh[:COMPONENTS]
    return (basis * basis[:, :1].sign()).to(echo_times)


class PhaseCoherentPrior(nn.Module):
    """Sparsity of the echoes once their smooth phase and their decay are taken out.

    What is left is mostly one real image, so aliasing that the paper's prior leaves in the phase
    stands out and is shrunk. Each stage uses another of Db1–Db8 at another shift. The prior also
    says how unsure it is of each component, which lets the data act where they are needed.

    Args:
        stages: Number of stages with values of their own; later stages reuse the last.
        width: Channels of a small network that adapts the shrinkage and the uncertainty to each
            voxel; 0 leaves it out.
        adaptive: Whether the values follow the noise and the sampling.
        steered: For a steered model. The prior then also takes out each echo's own smooth phase
            and the local brightness, and keeps what no decay explains where the refiner says so.
    """

    def __init__(
        self, stages: int = 10, width: int = 16, adaptive: bool = True, steered: bool = False
    ) -> None:
        super().__init__()
        self.steered = steered

        def schedule(initial: Tensor) -> Schedule:
            return Schedule(initial.expand(stages, *initial.shape), adaptive, steered)

        # Real parts of components 1 to 4, their imaginary parts, then the remaining components.
        log_variance = torch.tensor([1, 0.3, 0.05, 0.02, 0.2, 0.2, 0.05, 0.02, 0.01]).log()
        by_level = -0.5 * torch.arange(LEVELS)[:, None].expand(LEVELS, CHANNELS)
        self.log_phase = schedule(torch.tensor([1.2, 2.0, 0.5, 10.0][: 3 + steered]).log())
        self.log_threshold = schedule(by_level)
        self.log_variance = schedule(log_variance)
        self.momentum = schedule(torch.full((CHANNELS,), 0.5))
        self.remainder = schedule(torch.tensor(0.5))
        # The logarithms of the blur of the local brightness, and of the power taken of it.
        self.log_brightness = schedule(torch.tensor([4.0, 0.4]).log()) if steered else None
        self.shrinkage: nn.Module = JointShrinkage(CHANNELS)
        channels = 3 * CHANNELS + 2 * steered
        self.refiner = (
            Refiner(channels, channels, width, stages, adaptive, steered) if width else None
        )

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        def scheduled(schedule: Schedule) -> Tensor:
            return schedule(context.stage, context.conditions)[..., None, None]

        subspace = self._subspace(echoes, context)
        channels = self._channels(echoes, subspace, scheduled(self.momentum), context)
        thresholds = context.threshold[:, None] * scheduled(self.log_threshold).exp()
        turn = context.stage if context.turn is None else context.turn
        removed = self._excess(channels.ahead, thresholds, turn)
        answer = memory = None
        if self.refiner is not None:
            seen = channels.squashed(removed)
            answer, memory = self.refiner(seen, context.memory, context.stage, context.conditions)
        change, kept, extra, rest = channels.answered(
            answer, removed, scheduled(self.remainder)[:, None], scheduled(self.log_variance)
        )
        estimate = subspace.expand(change, echoes, kept)
        return PriorEstimate(estimate, memory, subspace.scaling(extra, rest))

    def _channels(
        self, echoes: Tensor, subspace: Subspace, momentum: Tensor, context: PriorContext
    ) -> Channels:
        components, correction = subspace.project(echoes), subspace.project(context.correction)
        if self.log_brightness is None:
            return Channels(components, correction, components.addcmul(momentum, correction))
        settings = self.log_brightness(context.stage, context.conditions).exp()
        first = echoes[:, :1] if context.phase_gradient else echoes[:, :1].detach()
        levels = zip(coarsen(magnitude(first)), settings[:, 0], strict=True)
        blurred = torch.stack([blur_coarse(level, blur) for level, blur in levels])
        brightness = spread((blurred + _DIMMEST).log(), echoes.shape)
        exponent = settings[:, 1].view(-1, 1, 1, 1).clamp(max=1)
        return levelled(
            echoes, brightness, exponent, components, correction, momentum, context.phase_gradient
        )

    def _subspace(self, echoes: Tensor, context: PriorContext) -> Subspace:
        settings = self.log_phase(context.stage, context.conditions).exp()
        echoes = echoes if context.phase_gradient else echoes.detach()
        phases = [
            smooth_phase(images[None], context.echo_times, *values)
            for images, values in zip(echoes, settings, strict=True)
        ]
        phase = phases[0] if len(phases) == 1 else torch.cat(phases)
        basis = decay_basis(context.echo_times)
        basis = nn.functional.pad(basis, (0, 0, 0, COMPONENTS - len(basis)))
        return Subspace(phase, basis)

    def _excess(self, images: Tensor, thresholds: Tensor, turn: int) -> Tensor:
        """What shrinkage by `(batch, level, channel, 1, 1)` takes out of the images."""
        # Long and short filters alternate.
        order = ORDERS[(3, 7, 2, 5, 4, 6, 1, 0)[turn % len(ORDERS)]]
        shift = (3 * turn, 5 * turn + turn // 2)
        frame = WaveletFrame(images, (order,))
        details = frame.analyse(images.roll(shift, (-2, -1)))[0]
        pairs = zip(details, thresholds.unbind(1), strict=True)
        removed = [self.shrinkage(level, limit) for level, limit in pairs]
        return frame.synthesise(removed).roll((-shift[0], -shift[1]), (-2, -1))
