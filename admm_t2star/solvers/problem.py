"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from admm_t2star.errors import InputError
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.operators.encoding import Encoding, converted
from admm_t2star.solvers.field_map import field_map
from admm_t2star.solvers.signals.model import SignalModel


@dataclass(frozen=True)
class Problem:
    """A batch of calibrated slices, scaled so that tissue is about 1 in the first echo.

    `from_tensors` and `prepare` make one from data at any scale.

    Attributes:
        kspace: Complex samples, as `encoding.forward` shapes them.
        encoding: The acquisition.
        echo_times: `(echo,)` seconds, ascending.
        noise: `(batch,)` standard deviation of the complex noise in one sample.
        coil_sets: Where the sensitivities were estimated, maps `(batch, coil, y, z)` for a model to
            start from and refine. A single slice has a second set if its field of view is folded.
            None keeps the maps of `encoding` as they are.
        scale: `(batch, y, z)` or `(batch, 1, 1)`: turns signals back into the caller's units. With
            None, results stay in the scale of `kspace`.
    """

    kspace: Tensor
    encoding: Encoding
    echo_times: Tensor
    noise: Tensor
    coil_sets: Tensor | None = None
    scale: Tensor | None = None

    def __post_init__(self) -> None:
        batch, echoes, *samples = self.encoding.mask.shape
        expected = (batch, echoes, self.encoding.maps.shape[1], *samples)
        if not self.kspace.is_complex() or self.kspace.shape != expected:
            axes = "ky, kz" if len(samples) == 2 else "sample"
            raise InputError(
                f"the k-space is {self.kspace.dtype} {tuple(self.kspace.shape)}; give complex "
                f"(batch, echo, coil, {axes}) = {expected}, or use Problem.from_tensors"
            )
        if self.echo_times.shape != (echoes,) or self.noise.numel() != batch:
            raise InputError(f"give echo_times as (echo,) = ({echoes},) and noise as ({batch},)")
        self.encoding.check()

    @staticmethod
    def from_tensors(
        kspace: Any, echo_times: Any, *, maps: Any = None, mask: Any = None, noise: Any = None
    ) -> "Problem":
        """Calibrates Cartesian data at any scale. Gradients flow, and results keep its units.

        Args:
            kspace: Complex `([batch,] echo, coil, ky, kz)`, centred at N//2.
            echo_times: `(echo,)` seconds, ascending.
            maps: Complex sensitivities `([batch,] coil, y, z)`, of any norm. By default ESPIRiT
                estimates them from the centre of k-space, and gradients take them as constants.
            mask: `([[batch,] echo,] ky, kz)`: bool, or floats from 0 to 1. It multiplies `kspace`,
                which may therefore be fully sampled. By default it is where `kspace` is not zero.
            noise: The standard deviation of the complex noise in one sample, in the units of
                `kspace`: one number, or `(batch,)`. By default it is measured in outer k-space.

        Returns:
            The problem; or a `MixedBatch`, if ESPIRiT finds a folded slice in a batch.

        Raises:
            InputError: A shape, a type or the echo times cannot be right.
        """
        from admm_t2star.calibration.tensors import problem_from_tensors

        return problem_from_tensors(kspace, echo_times, maps, mask, noise)

    def to(self, device: Any = None, dtype: Any = None, non_blocking: bool = False) -> "Problem":
        """A copy on another device, or in the precision of a real dtype such as `torch.float64`."""
        device, dtype = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"a problem cannot be {dtype}; give torch.float32 or torch.float64")
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        moved: dict[str, Any] = {name: converted(x, device, dtype) for name, x in tensors.items()}
        return replace(self, encoding=self.encoding.to(device, dtype), **moved)

    def slices(self) -> list["Problem"]:
        """Each slice as a batch of one."""
        if len(self.kspace) == 1:
            return [self]
        names = [name for name, x in vars(self).items() if isinstance(x, Tensor)]
        names.remove("echo_times")
        return [
            replace(
                self,
                encoding=self.encoding.select(index),
                **{name: getattr(self, name)[index, None] for name in names},
            )
            for index in range(len(self.kspace))
        ]


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Maps `(batch, y, z)`. Signals are in the caller's units if the problem has a `scale`.

    Attributes:
        r2star: 1/s.
        s0: Signal at TE = 0.
        field_hz: Off-resonance in Hz.
        residual: The norm of what the signal model leaves unexplained, over that of the echoes.
        echoes: `(batch, echo, y, z)` complex images.
        parameters: The signal model's further maps, by name.
        uncertainty: Half-width in 1/s of a 90% interval for R2*; None if the method has none.
        explained: The problem's samples as the solver predicts them, if it changed the coil maps.
        history: Objective and residuals by name, for each iteration or stage.
        converged: Whether an exact solver met its tolerance; None in unrolled mode.
    """

    r2star: Tensor
    s0: Tensor
    field_hz: Tensor
    residual: Tensor
    echoes: Tensor
    parameters: dict[str, Tensor] = field(default_factory=dict)
    uncertainty: Tensor | None = None
    explained: Tensor | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    converged: bool | None = None

    @staticmethod
    def of(signal: SignalModel, maps: Tensor, echoes: Tensor, echo_times: Tensor) -> "Solution":
        """The solution of a signal model's `maps`, and of the echoes that they were fitted to."""
        named = {name: values[:, 0] for name, values in signal.named(maps, echo_times).items()}
        observed = signal.observed(echoes)
        left, whole = (
            x.abs().square().sum(1) for x in (signal(maps, echo_times) - observed, observed)
        )
        return Solution(
            r2star=named.pop("r2star"),
            s0=named.pop("s0"),
            field_hz=named.pop("field_hz")
            if "field_hz" in named
            else field_map(echoes, echo_times),
            residual=(left / whole.clamp(min=SIGNAL_FLOOR**2) + SIGNAL_FLOOR**2).sqrt(),
            echoes=echoes,
            parameters=named,
        )

    def select(self, index: int) -> "Solution":
        """One slice, as a batch of one."""
        return self._mapped(lambda x: x[index, None])

    def to(self, device: Any = None, dtype: Any = None, non_blocking: bool = False) -> "Solution":
        """A copy on another device, or in the precision of a real dtype such as `torch.float64`."""
        device, dtype = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        return self._mapped(lambda x: converted(x, device, dtype))

    def scaled(self, scale: Tensor | None) -> "Solution":
        """A copy whose S0 and echoes are multiplied by the `scale` of a problem."""
        if scale is None:
            return self
        return replace(self, s0=self.s0 * scale, echoes=self.echoes * scale[:, None])

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Solution":
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **tree_map(function, tensors | {"parameters": self.parameters}))
