"""The terms B(X − E) + (ρ/2)‖X − E‖² of Eq. 16, as the echo update meets them.

Up to a constant they are (ρ/2)‖X − anchor‖², where the anchor is E − B/ρ.
"""

from dataclasses import dataclass

from torch import Tensor

from admm_t2star.kernels import formulas
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.operators.elementwise import SIGNAL_FLOOR, power, scaled
from admm_t2star.solvers.gradients import side_input


@dataclass(frozen=True)
class Coupling:
    """No coupling, as in the first iteration. The subclasses tie X to an anchor.

    Attributes:
        rho: ρ, `(batch, 1, 1, 1)`.
        anchor: E − B/ρ, `(batch, echo, y, z)`.
    """

    rho: Tensor
    anchor: Tensor

    def pull(self, echoes: Tensor, share: Tensor, fade_below: float = 0.0) -> Tensor:
        """Moves X this `share` of the way to the anchor.

        With a share of ρ/(κ + ρ), this minimises (κ/2)‖U − echoes‖² + (ρ/2)‖X − anchor‖².
        Magnitudes below `fade_below` move less, because air has no phase to move along.
        """
        return echoes


class MagnitudeCoupling(Coupling):
    """X is the magnitude of the echoes, as in the paper. Their phase Z stays (Eqs. 26 and 30)."""

    def pull(self, echoes: Tensor, share: Tensor, fade_below: float = 0.0) -> Tensor:
        floor = max(fade_below**2, SIGNAL_FLOOR)
        return _pull_magnitudes(echoes, self.anchor, share, floor, fade_below)


class ComplexCoupling(Coupling):
    """X is the complex echo, for a signal model that predicts the phase too."""

    def pull(self, echoes: Tensor, share: Tensor, fade_below: float = 0.0) -> Tensor:
        return echoes + scaled(self.anchor - echoes, share)


def coupling_to(split: Tensor | None, dual: Tensor | None, rho: Tensor) -> Coupling:
    """The coupling that E and B call for."""
    if split is None or dual is None:
        return Coupling(rho.new_zeros(()), rho.new_zeros(()))
    kind = ComplexCoupling if split.is_complex() else MagnitudeCoupling
    return kind(rho, split.addcdiv(dual, rho, value=-1))


@with_kernel(formulas.pull_magnitudes)
def _pull_magnitudes(
    echoes: Tensor, anchor: Tensor, share: Tensor, floor: float, fade_below: float
) -> Tensor:
    energy = power(echoes) + floor**2
    change = (anchor - energy.sqrt()) * share
    fading = (side_input(energy) + fade_below**2).rsqrt()
    return echoes + scaled(side_input(echoes), change * fading)
