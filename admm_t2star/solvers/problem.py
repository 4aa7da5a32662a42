"""What every solver takes and returns."""

from dataclasses import dataclass, field

from torch import Tensor

from admm_t2star.operators.encoding import Encoding


@dataclass(frozen=True)
class Problem:
    """A batch of calibrated slices, scaled so that tissue is about 1 in the first echo.

    Attributes:
        kspace: Complex samples, as `encoding.forward` shapes them.
        encoding: The acquisition.
        echo_times: `(echo,)` seconds, ascending.
        noise: `(batch,)` standard deviation of the complex noise in one sample.
        coil_sets: `(set, coil, y, z)`, for a batch of one whose sensitivities were estimated:
            maps for a steered model to start from and refine, with a second set where the field
            of view is folded. None keeps those of `encoding` as they are.
    """

    kspace: Tensor
    encoding: Encoding
    echo_times: Tensor
    noise: Tensor
    coil_sets: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Maps `(batch, y, z)` in the scale of the problem.

    Attributes:
        r2star: 1/s.
        s0: Signal at TE = 0.
        field_hz: Off-resonance in Hz.
        residual: Norm of the misfit of the exponential over the norm of the echoes.
        echoes: `(batch, echo, y, z)` complex images.
        uncertainty: Half-width in 1/s of a 90% interval for R2*; None if the method has none.
        explained: The samples that the solver predicts, where it changed the coil maps.
        history: Objective and residuals by name, per iteration or stage.
        converged: Whether an exact solver met its tolerance; None in unrolled mode.
    """

    r2star: Tensor
    s0: Tensor
    field_hz: Tensor
    residual: Tensor
    echoes: Tensor
    uncertainty: Tensor | None = None
    explained: Tensor | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    converged: bool | None = None
