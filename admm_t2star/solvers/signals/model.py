"""What a signal model is, and the fit that works for any of them."""

import math
import warnings
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.operators.elementwise import SIGNAL_FLOOR, magnitude
from admm_t2star.operators.linear import LinearMap
from admm_t2star.solvers.signals.log_linear import LOG_LIMIT, RATES, log_linear_fit
from admm_t2star.solvers.signals.split_roots import global_minimiser


class FreeParameter(NamedTuple):
    """A further unknown of a signal model, in its own unit.

    Attributes:
        start: Where the fit begins. The echoes must change with the parameter there.
        low: The least value that the model can take.
        high: The largest value that it can take.
        scale: A change that alters the echoes about as much as a factor of e in S0 does.
            λ3 regularises the parameter over this.
    """

    start: float
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0


class SignalModel(nn.Module):
    """A model of the echoes' magnitudes. A subclass writes `predict`, and needs no fitting code.

    The solvers hold the parameters as `maps`, one `(batch, parameter, y, z)` tensor of values of
    about the same size: H0 = log S0, R2* times the mean echo time, then each of `free_parameters`
    over its scale. `named` turns them into physical units.

    Attributes:
        free_parameters: The unknowns beside S0 and R2*, by the name that `predict` gives them.
        fit_steps: The most Gauss–Newton steps of a fit from scratch, and those from earlier maps.
        tolerance: A fit from scratch ends once a step changes the maps of tissue by less, and
            warns if it ends far from that. With 0 it takes all its steps.
        damping: Shortens those steps in dark voxels, and along what the echoes hardly determine.
    """

    free_parameters: ClassVar[Mapping[str, FreeParameter]] = {}
    fit_steps: tuple[int, int] = (50, 2)
    tolerance: float = 3e-4
    damping: float = 2e-4

    def predict(self, times: Tensor, s0: Tensor, r2star: Tensor, **others: Tensor) -> Tensor:
        """The echoes `(batch, echo, y, z)`, in proportion to `s0`.

        Args:
            times: `(echo, 1, 1)` seconds.
            s0: `(batch, 1, y, z)`, the signal at TE = 0.
            r2star: Of the same shape, in 1/s.
            **others: Of the same shape, one for each of `free_parameters`.
        """
        raise NotImplementedError

    def forward(self, maps: Tensor, echo_times: Tensor) -> Tensor:
        """`predict` for `maps` `(batch, parameter, y, z)` and `echo_times` `(echo,)`."""
        return self.predict(echo_times.view(-1, 1, 1), **self.named(maps, echo_times))

    def named(self, maps: Tensor, echo_times: Tensor) -> dict[str, Tensor]:
        """Each parameter as `predict` takes it."""
        log_s0, rate, *others = self.bounded(maps).split(1, 1)
        named = {"s0": log_s0.exp(), "r2star": rate / echo_times.mean()}
        pairs = zip(self.free_parameters.items(), others, strict=True)
        return named | {name: values * free.scale for (name, free), values in pairs}

    def bounded(self, maps: Tensor) -> Tensor:
        """The nearest maps that the model can take."""
        limits = [(-2 * LOG_LIMIT, LOG_LIMIT), (SIGNAL_FLOOR, RATES[1])]
        limits += [(p.low / p.scale, p.high / p.scale) for p in self.free_parameters.values()]
        return maps.clamp(*maps.new_tensor(limits).T[..., None, None])

    def observed(self, echoes: Tensor) -> Tensor:
        """X: what the model describes of complex echoes `(batch, echo, y, z)`."""
        return magnitude(echoes)

    def residual(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """The real values whose squares the fit sums: X·(log predicted − log X), as in Eq. 5."""
        ratio = predicted.clamp(min=math.exp(-LOG_LIMIT)) / observed.clamp(min=SIGNAL_FLOOR)
        return observed * ratio.log()

    def prox(self, target: Tensor, predicted: Tensor, stiffness: Tensor) -> Tensor:
        """The E that minimises residual(predicted, E)² + stiffness·(E − target)² in each voxel."""
        predicted = predicted.clamp(min=math.exp(-LOG_LIMIT))
        ratio = global_minimiser(stiffness, stiffness * target / predicted)
        return (ratio * predicted).clamp(min=SIGNAL_FLOOR)

    def covariance(self, of_prior: LinearMap) -> LinearMap:
        """How freely the data may move the prior's estimate. By default the prior alone decides."""
        return of_prior

    def without_floor(self, observed: Tensor, floor: Tensor) -> Tensor:
        """About √(X² − floor²): X less the noise floor, fading to zero where it is below that."""
        energy = observed.square()
        return energy * (energy + (floor.square() + SIGNAL_FLOOR**2)).rsqrt_()

    def at_least(self, observed: Tensor, level: Tensor | float) -> Tensor:
        """X with air raised to `level`, since the logarithm of noise gives a wild fit."""
        return observed.clamp(min=level)

    def above_floor(self, observed: Tensor, floor: Tensor) -> Tensor:
        """1 for the echoes before the first that is below `floor`, and for enough to fit."""
        clear = observed > floor
        clear[:, : 2 + len(self.free_parameters)] = True
        return clear.to(observed.dtype).cumprod(1)

    def start(self, observed: Tensor, echo_times: Tensor, kept: Tensor | None) -> Tensor:
        """The maps at which a fit from scratch begins."""
        decay = log_linear_fit(observed.abs(), echo_times, kept)[0]
        others = [
            torch.full_like(decay[:, :1], p.start / p.scale) for p in self.free_parameters.values()
        ]
        return torch.cat([decay, *others], 1)

    def fit(
        self,
        observed: Tensor,
        echo_times: Tensor,
        kept: Tensor | None = None,
        earlier: Tensor | None = None,
    ) -> tuple[Tensor, VoxelQuadratic]:
        """Fits each voxel on its own. Returns the maps, and the squared residual near them.

        Args:
            observed: X, `(batch, echo, y, z)`.
            echo_times: `(echo,)` seconds.
            kept: 1 for the echoes to fit and 0 for the others, shaped like X; by default all.
            earlier: Maps to begin at, such as those of the last iteration.
        """
        maps = self.start(observed, echo_times, kept) if earlier is None else earlier
        converging, energy = earlier is None and self.tolerance, observed.detach().abs().square()
        if converging:
            self._check(maps, observed, echo_times)
        for _ in range(self.fit_steps[earlier is not None]):
            before = self.bounded(maps)
            maps, quadratic = self.step(before, observed, echo_times, kept)
            if converging:
                moved = (self.bounded(maps) - before).detach().abs().amax(1, keepdim=True)
                change = ((moved * energy).sum((1, 2, 3)) / energy.sum((1, 2, 3))).max()
                if not change > self.tolerance:
                    break
        if converging and change > 100 * self.tolerance:
            message = f"the fit of {type(self).__name__} has not settled; give it a better start"
            warnings.warn(message, ReconstructionWarning, stacklevel=2)
        return self.bounded(maps), quadratic

    def step(
        self, maps: Tensor, observed: Tensor, echo_times: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, VoxelQuadratic]:
        """One Gauss–Newton step of `fit`. Only maps that its quadratic has are regularised."""

        def residual(at: Tensor) -> Tensor:
            values = self.residual(self(at, echo_times), observed)
            return values if kept is None else values * kept

        # Central differences work for any `predict`, in any thread, and can be differentiated.
        slopes = []
        for index, shift in enumerate(5e-3 * torch.eye(maps.shape[1]).to(maps)[..., None, None]):
            above, below = self.bounded(maps + shift), self.bounded(maps - shift)
            slopes.append((residual(above) - residual(below)) / (above - below)[:, index, None])
        quadratic = VoxelQuadratic.of(slopes, -residual(maps))
        return maps + quadratic.damped_step(self.damping), quadratic.moved_to(maps)

    @torch.no_grad()
    def _check(self, maps: Tensor, observed: Tensor, echo_times: Tensor) -> None:
        """Refuses the mistakes in a subclass that would give wrong maps in silence."""
        name, voxel = type(self).__name__, maps[:1, :, :1, :1].clone()
        if not all(p.low < p.high and p.scale > 0 for p in self.free_parameters.values()):
            raise InputError(f"a free parameter of {name} has no range; give low < high, scale > 0")
        voxel[:, :2] = 0.5
        echoes = self(voxel, echo_times)
        if echoes.is_complex() != observed.is_complex():
            raise InputError(
                f"{name} predicts {echoes.dtype} echoes; subclass ComplexSignalModel for complex "
                "ones, and SignalModel for magnitudes"
            )
        voxel[:, 0] += math.log(2)
        if not torch.allclose(self(voxel, echo_times), 2 * echoes, rtol=1e-3, atol=1e-6):
            raise InputError(
                f"the echoes of {name} are not in proportion to s0, so its maps would be in no "
                "unit; write an offset as s0 * (decay + offset)"
            )


class ComplexSignalModel(SignalModel):
    """A model whose `predict` gives complex echoes, phase included.

    X, E and B are then complex, and the fit is plain least squares. Complex noise has no floor, so
    no echo is corrected or left out. If a phase can wrap, override `start`.
    """

    def observed(self, echoes: Tensor) -> Tensor:
        return echoes

    def residual(self, predicted: Tensor, observed: Tensor) -> Tensor:
        difference = predicted - observed
        return torch.cat([difference.real, difference.imag], 1)

    def prox(self, target: Tensor, predicted: Tensor, stiffness: Tensor) -> Tensor:
        return (predicted + stiffness * target) / (1 + stiffness)

    def without_floor(self, observed: Tensor, floor: Tensor) -> Tensor:
        return observed

    def at_least(self, observed: Tensor, level: Tensor | float) -> Tensor:
        return observed

    def above_floor(self, observed: Tensor, floor: Tensor) -> Tensor:
        return floor.new_ones(())
