"""The default echo prior, which holds the phase as well as the magnitude."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from admm_t2star.operators.wavelets import LEVELS, ORDERS, WaveletFrame
from admm_t2star.solvers.conditions import Schedule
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
    """

    def __init__(self, stages: int = 10, width: int = 16, adaptive: bool = True) -> None:
        super().__init__()
        # Real parts of components 1 to 4, their imaginary parts, then the remaining components.
        log_variance = torch.tensor([1, 0.3, 0.05, 0.02, 0.2, 0.2, 0.05, 0.02, 0.01]).log()
        by_level = -0.5 * torch.arange(LEVELS)[:, None].expand(LEVELS, _CHANNELS)
        self.log_phase = Schedule(torch.tensor([1.2, 2.0, 0.5]).log().repeat(stages, 1), adaptive)
        self.log_threshold = Schedule(by_level.repeat(stages, 1, 1), adaptive)
        self.log_variance = Schedule(log_variance.repeat(stages, 1), adaptive)
        self.momentum = Schedule(torch.full((stages, _CHANNELS), 0.5), adaptive)
        self.remainder = Schedule(torch.full((stages,), 0.5), adaptive)
        self.shrinkage: nn.Module = JointShrinkage(_CHANNELS)
        self.refiner = (
            Refiner(3 * _CHANNELS, 3 * _CHANNELS, width, stages, adaptive) if width else None
        )

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        def scheduled(schedule: Schedule) -> Tensor:
            return schedule(context.stage, context.conditions)[..., None, None]

        subspace = self._subspace(echoes, context)
        components = _to_channels(subspace.project(echoes))
        correction = _to_channels(subspace.project(context.correction))
        ahead = components + scheduled(self.momentum) * correction
        thresholds = context.threshold[:, None] * scheduled(self.log_threshold).exp()
        removed = self._excess(ahead, thresholds, context.stage)
        log_variance, log_rest = scheduled(self.log_variance).split([_CHANNELS, 1], 1)

        memory = None
        if self.refiner is not None:
            # Squashing lets the refiner see strong and faint structure alike.
            gain = 1 / (3 * _ERROR_SCALE)
            seen = torch.cat([0.8 * ahead, gain * removed, gain * correction], 1).tanh_()
            answer, memory = self.refiner(seen, context.memory, context.stage, context.conditions)
            gate, offset, doubt = answer.chunk(3, 1)
            removed = torch.addcmul(removed, removed, gate).add_(offset, alpha=_ERROR_SCALE)
            doubt = 4 * (doubt / 4).tanh()
            log_variance, log_rest = log_variance + doubt, log_rest + doubt[:, -1:]

        kept = scheduled(self.remainder)[:, None]
        change = _to_components(ahead - removed - kept * components)
        estimate = torch.addcmul(subspace.expand(change), kept.to(echoes.dtype), echoes)
        rest = log_rest.exp()
        extra = torch.view_as_real(_to_components(log_variance.exp() - rest))
        rest = rest.to(echoes.dtype)

        def covariance(images: Tensor) -> Tensor:
            scaled = torch.view_as_complex(extra * torch.view_as_real(subspace.project(images)))
            return torch.addcmul(subspace.expand(scaled), rest, images)

        return PriorEstimate(estimate, memory, covariance)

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

    def _excess(self, images: Tensor, thresholds: Tensor, stage: int) -> Tensor:
        """What shrinkage by `(batch, level, channel, 1, 1)` takes out of the images."""
        # Long and short filters alternate.
        order = ORDERS[(3, 7, 2, 5, 4, 6, 1, 0)[stage % len(ORDERS)]]
        shift = (3 * stage, 5 * stage + stage // 2)
        frame = WaveletFrame(images, (order,))
        details = frame.analyse(images.roll(shift, (-2, -1)))[0]
        pairs = zip(details, thresholds.unbind(1), strict=True)
        removed = [self.shrinkage(level, limit) for level, limit in pairs]
        return frame.synthesise(removed).roll((-shift[0], -shift[1]), (-2, -1))
