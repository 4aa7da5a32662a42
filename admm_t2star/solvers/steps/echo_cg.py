"""The default echo solver: the prior once, then conjugate gradients towards the data."""

from torch import Tensor, nn

from admm_t2star.operators import compiled
from admm_t2star.solvers.elementwise import AIR_LEVEL, power, scaled
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient
from admm_t2star.solvers.steps.echo_task import EchoTask, EchoUpdate


class ConjugateGradientEchoes(nn.Module):
    """Takes the prior as a Gaussian about its own estimate.

    Args:
        iterations: Conjugate-gradient steps for each set of coil maps.
        couple_first: Draw the magnitudes towards the split variable before the prior sees them,
            as the paper's step does. Otherwise that pull joins the data term, where it also drags
            the prior's estimate back to the aliasing that it has just removed.
    """

    def __init__(self, iterations: int, couple_first: bool = False) -> None:
        super().__init__()
        self.iterations, self.couple_first = iterations, couple_first

    def forward(self, task: EchoTask) -> EchoUpdate:
        start, coupling, penalty = task.start, task.coupling, task.weights["penalty"]
        if self.couple_first:
            start, coupling = _drawn(start, coupling, task.phase_gradient), Coupling.none(start)
        guess = task.prior(start, 1 / (2 * penalty))
        residual = task.zero_filled - task.encoding.normal(guess.echoes)
        echoes = conjugate_gradient(
            task.encoding,
            residual,
            guess.echoes,
            guess.covariance,
            penalty,
            coupling,
            self.iterations * (len(start) // len(task.encoding.mask)),
        )
        return EchoUpdate(echoes, echoes - guess.echoes, residual)


def _drawn(echoes: Tensor, coupling: Coupling, phase_gradient: bool) -> Tensor:
    """Minimise ‖U − echoes‖² + (ρ/2)‖X − anchor‖². The pull fades in air, which has no phase."""
    if coupling.anchor.ndim == 0:
        return echoes
    share = coupling.rho / (2 + coupling.rho)
    if compiled.infers(echoes, coupling.anchor, share, planes=echoes.shape[1]):
        arrays = [echoes, coupling.anchor.expand(echoes.shape), compiled.like(echoes)]
        numbers = (share.reshape(-1, 1), AIR_LEVEL**4, AIR_LEVEL**2)
        compiled.voxelwise("drawn", numbers, arrays, echoes.shape[1])
        return arrays[-1]
    energy = power(echoes) + AIR_LEVEL**4
    change = (coupling.anchor - energy.sqrt()) * share
    phase, energy = (x if phase_gradient else x.detach() for x in (echoes, energy))
    return echoes + scaled(phase, change * (energy + AIR_LEVEL**2).rsqrt())
