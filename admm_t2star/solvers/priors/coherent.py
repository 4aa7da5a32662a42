"""The default echo prior, which holds the phase as well as the magnitude."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from admm_t2star.operators.wavelets import LEVELS, ORDERS, WaveletFrame
from admm_t2star.solvers.coarse import blur_coarse, coarsen, spread
from admm_t2star.solvers.conditions import Schedule
from admm_t2star.solvers.elementwise import magnitude, power, scaled
from admm_t2star.solvers.phase import mix_echoes, smooth_phase
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.priors.refiner import Refiner
from admm_t2star.solvers.priors.shrinkage import JointShrinkage

# Leading decay components that are treated one by one, each as a real and an imaginary channel.
# The rest hold little signal and share one set of values, so any number of echoes fits.
_COMPONENTS = 4
_CHANNELS = 2 * _COMPONENTS
# Typical size of an error in a component, which sets the scale of the refiner's inputs and outputs.
_ERROR_SCALE = 0.05
# Added to the local brightness, so that air is not raised without bound.
_DIMMEST = 0.03


def decay_basis(echo_times: Tensor) -> Tensor:
    """Orthonormal `(component, echo)`: the singular vectors of exponential decays."""
    times = echo_times.detach().double().cpu()
    times = (times - times[0]) / (times[-1] - times[0])
    rates = 5 * torch.linspace(0, 1, 64, dtype=times.dtype) ** 2
    basis = torch.linalg.svd(torch.exp(-rates[:, None] * times)).Vh[:_COMPONENTS]
    return (basis * basis[:, :1].sign()).to(echo_times)


@dataclass(frozen=True)
class _Subspace:
    """Demodulation by a smooth phase, then projection onto the leading decay components."""

    phase: Tensor
    conjugate: Tensor
    basis: Tensor  # (_COMPONENTS, echo), with zero rows where there are fewer echoes

    def project(self, echoes: Tensor) -> Tensor:
        """To complex `(batch, component, y, z)`, each in units of one echo."""
        return mix_echoes(self.basis / self.basis.shape[1] ** 0.5, echoes * self.conjugate)

    def expand(self, components: Tensor) -> Tensor:
        return mix_echoes(self.basis.T * self.basis.shape[1] ** 0.5, components) * self.phase


def _to_channels(components: Tensor) -> Tensor:
    return torch.cat([components.real, components.imag], 1)


def _to_components(channels: Tensor) -> Tensor:
    return torch.complex(*channels.chunk(2, 1))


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
        by_level = -0.5 * torch.arange(LEVELS)[:, None].expand(LEVELS, _CHANNELS)
        self.log_phase = schedule(torch.tensor([1.2, 2.0, 0.5, 10.0][: 3 + steered]).log())
        self.log_threshold = schedule(by_level)
        self.log_variance = schedule(log_variance)
        self.momentum = schedule(torch.full((_CHANNELS,), 0.5))
        self.remainder = schedule(torch.tensor(0.5))
        # The logarithms of the blur of the local brightness, and of the power taken of it.
        self.log_brightness = schedule(torch.tensor([4.0, 0.4]).log()) if steered else None
        self.shrinkage: nn.Module = JointShrinkage(_CHANNELS)
        channels = 3 * _CHANNELS + 2 * steered
        self.refiner = (
            Refiner(channels, channels, width, stages, adaptive, steered) if width else None
        )

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        def scheduled(schedule: Schedule) -> Tensor:
            return schedule(context.stage, context.conditions)[..., None, None]

        subspace = self._subspace(echoes, context)
        components = _to_channels(subspace.project(echoes))
        correction = _to_channels(subspace.project(context.correction))
        gain, extras = self._local_gain(echoes, components, context)
        if gain is not None:
            inverse = gain.reciprocal()
            components, correction = components * inverse, correction * inverse
        ahead = torch.addcmul(components, scheduled(self.momentum), correction)
        thresholds = context.threshold[:, None] * scheduled(self.log_threshold).exp()
        turn = context.stage if context.turn is None else context.turn
        removed = self._excess(ahead, thresholds, turn)
        log_variance, log_rest = scheduled(self.log_variance).split([_CHANNELS, 1], 1)
        kept, memory = scheduled(self.remainder)[:, None], None

        if self.refiner is not None:
            # Squashing lets the refiner see strong and faint structure alike.
            boost = 1 / (3 * _ERROR_SCALE)
            seen = torch.cat([0.8 * ahead, boost * removed, boost * correction, *extras], 1).tanh_()
            answer, memory = self.refiner(seen, context.memory, context.stage, context.conditions)
            gate, offset, doubt, more = answer.split([_CHANNELS] * 3 + [len(extras)], 1)
            removed = torch.addcmul(removed, removed, gate).add_(offset, alpha=_ERROR_SCALE)
            doubt = 4 * (doubt / 4).tanh()
            log_variance, log_rest = log_variance + doubt, log_rest + doubt[:, -1:]
            if extras:
                kept, log_rest = kept + 0.6 * more[:, :1].tanh(), log_rest + 2 * more[:, 1:].tanh()

        change = torch.addcmul(ahead - removed, kept, components, value=-1)
        if gain is not None:
            change, doubled = change * gain, 2 * gain.log()
            log_variance, log_rest = log_variance + doubled, log_rest + doubled
        estimate = subspace.expand(_to_components(change)) + scaled(echoes, kept)
        rest = log_rest.exp()
        extra = torch.view_as_real(_to_components(log_variance.exp() - rest))
        rest = rest.to(echoes.dtype)

        def covariance(images: Tensor) -> Tensor:
            parts = torch.view_as_complex(extra * torch.view_as_real(subspace.project(images)))
            return torch.addcmul(subspace.expand(parts), rest, images)

        return PriorEstimate(estimate, memory, covariance)

    def _local_gain(
        self, echoes: Tensor, components: Tensor, context: PriorContext
    ) -> tuple[Tensor | None, list[Tensor]]:
        """The factor `(batch, 1, y, z)` by which detail is larger here than in typical tissue.

        Also two images for the refiner: the brightness, and what lies outside the components.
        """
        if self.log_brightness is None:
            return None, []
        settings = self.log_brightness(context.stage, context.conditions).exp()
        if not context.phase_gradient:
            echoes, components = echoes.detach(), components.detach()
        levels = zip(coarsen(magnitude(echoes[:, :1])), settings[:, 0], strict=True)
        blurred = torch.stack([blur_coarse(level, blur) for level, blur in levels])
        logarithm = spread((blurred + _DIMMEST).log(), echoes.shape)
        gain = (logarithm * settings[:, 1].view(-1, 1, 1, 1).clamp(max=1)).exp()
        outside = power(echoes).mean(1, keepdim=True) - components.square().sum(1, keepdim=True)
        return gain, [0.5 * logarithm, (outside.relu() + 1e-5).sqrt() / (2 * _ERROR_SCALE * gain)]

    def _subspace(self, echoes: Tensor, context: PriorContext) -> _Subspace:
        settings = self.log_phase(context.stage, context.conditions).exp()
        echoes = echoes if context.phase_gradient else echoes.detach()
        phase = torch.cat(
            [
                smooth_phase(images[None], context.echo_times, *values)
                for images, values in zip(echoes, settings, strict=True)
            ]
        )
        basis = decay_basis(context.echo_times)
        basis = nn.functional.pad(basis, (0, 0, 0, _COMPONENTS - len(basis)))
        return _Subspace(phase, phase.conj().resolve_conj(), basis)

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
