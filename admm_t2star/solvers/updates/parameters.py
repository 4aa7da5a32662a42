"""The parameter update, Eq. 17: the maps of the signal model, from the echoes.

    minimise Σ_i E_i²(H0 − t_i·R2* − log E_i)² + λ2‖ΦH0‖₁ + λ3‖ΦR2*‖₁

Each part here is called as `parameter_update(observed, state, stage)`, where `observed` is the new
X, and returns the maps `(batch, parameter, y, z)`. A model's `final_fit` is called in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from admm_t2star.algorithms.prox import Budget, FrameDual, regularised_maps
from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.elementwise import AIR_LEVEL, SIGNAL_FLOOR
from admm_t2star.operators.wavelets import ORDERS, WaveletFrame
from admm_t2star.solvers.control.features import missing_share
from admm_t2star.solvers.gradients import side_input
from admm_t2star.solvers.iteration import Stage, State
from admm_t2star.solvers.part import Part
from admm_t2star.solvers.signals.log_linear import relative_times


def sparsity_weights(weights: dict[str, Tensor], maps: Tensor) -> Tensor:
    """`(batch, parameter, 1, 1)`: λ2 for H0, and λ3 for each of the other maps."""
    return torch.cat([weights["lambda2"], *[weights["lambda3"]] * (maps.shape[1] - 1)], 1)


@dataclass(eq=False)
class ParameterUpdate(Part):
    """Eq. 17 as the paper has it: the maps are fitted to E, and carry on from the last iteration.

    Args:
        iterations: Primal-dual steps.
        wavelets: The orders of the Daubechies wavelets in Φ.
        step: The step size of the dual variable. A much larger one makes the maps of air overshoot.
        tolerance: If above zero, the steps end once the maps change by a smaller share.
    """

    iterations: int = 8
    wavelets: Sequence[int] = ORDERS
    step: float = 0.3
    tolerance: float = 0.0

    def forward(self, observed: Tensor, state: State, stage: Stage) -> Tensor:
        split = observed if state.split is None else state.split
        state.memory["fit"] = self.solve(split, state, stage, warm=state.memory.get("fit"))
        return state.memory["fit"][0]

    def solve(
        self,
        values: Tensor,
        state: State,
        stage: Stage,
        kept: Tensor | None = None,
        warm: tuple[Tensor, FrameDual | None] | None = None,
    ) -> tuple[Tensor, FrameDual | None]:
        """The maps of `values` and their dual variable, from `warm` or from the voxelwise fit."""
        voxelwise, quadratic = stage.signal.fit(values, stage.problem.echo_times, kept, state.maps)
        count, (start, dual) = quadratic.right_side.shape[1], warm or (voxelwise, None)
        start, budget = start[:, :count], Budget(self.iterations, self.tolerance)
        weights, frame = sparsity_weights(stage.weights, start), WaveletFrame(start, self.wavelets)
        maps, dual = regularised_maps(quadratic, weights, frame, budget, start, dual, self.step)
        return torch.cat([maps, voxelwise[:, count:]], 1), dual


@dataclass(eq=False)
class RestartedParameterUpdate(ParameterUpdate):
    """Eq. 17 solved afresh, for an echo update that moves too far for a warm start to help.

    Args, beside those of `ParameterUpdate`:
        air_level: Darker echoes are raised to this, or their fit would disturb the tissue nearby.
    """

    iterations: int = 1
    wavelets: Sequence[int] = (1,)
    air_level: float = AIR_LEVEL

    def forward(self, observed: Tensor, state: State, stage: Stage) -> Tensor:
        split = observed if state.split is None else state.split
        return self.solve(stage.signal.at_least(split, self.air_level), state, stage)[0]


@dataclass(eq=False)
class FloorCorrectedParameterUpdate(RestartedParameterUpdate):
    """Eq. 17 solved afresh for the new X, less its noise floor.

    E lags one iteration behind X, which is harmless near convergence but not in ten stages.

    Args, beside those of `ParameterUpdate`:
        air_level: Air is raised to this. In tissue the bound is far lower, to spare late echoes.
        floor: The noise floor in units of the noise, if the model learns no `floor`.
        bright_echoes: Air is dark in this many first echoes, while water and fat cancel in one.
    """

    floor: float = 0.2
    bright_echoes: int = field(default=1, kw_only=True)

    def forward(self, observed: Tensor, state: State, stage: Stage) -> Tensor:
        signal = self.corrected(observed, stage)
        least = self.air_level**2 / (self.air_level + self.brightness(side_input(signal)))
        return self.solve(stage.signal.at_least(signal, least), state, stage)[0]

    def brightness(self, signal: Tensor) -> Tensor:
        """`(batch, 1, y, z)`: about 1 in tissue, and 0 in air."""
        return signal[:, : self.bright_echoes].abs().amax(1, keepdim=True)

    def corrected(self, observed: Tensor, stage: Stage) -> Tensor:
        """X less the noise floor."""
        floor = stage.weights.get("floor", self.floor) * stage.problem.noise.view(-1, 1, 1, 1)
        return stage.signal.without_floor(observed, floor)


@dataclass(eq=False)
class TruncatedFit(ParameterUpdate):
    """A final fit: Eq. 17 for X itself, without the late echoes that are in the noise floor.

    Args, beside those of `ParameterUpdate`:
        iterations: Primal-dual steps. They carry on from `ParameterUpdate`, if that ran before.
        floor: A voxel's echoes end before the first that is below this many times the noise.
    """

    floor: float = 2.0

    def forward(self, observed: Tensor, state: State, stage: Stage) -> Tensor:
        floor = self.floor * stage.problem.noise.view(-1, 1, 1, 1)
        kept = stage.signal.above_floor(observed, floor)
        return self.solve(observed, state, stage, kept, state.memory.get("fit"))[0]


@dataclass(eq=False)
class ContrastRestoringFit(FloorCorrectedParameterUpdate):
    """A final fit: Eq. 17 for X less its floor, but the voxelwise fit where R2* stands out.

    An l1 norm shrinks small lesions. Errors of the complex echoes make them read low too, as they
    inflate both the late magnitudes and their weights in the fit. Taking out a floor of √2 times
    the error cancels both, to second order. No echo is left out, since fat may cancel one briefly.
    The contrast is restored only after an echo update that measures `State.prior_error`.
    It also takes the arguments of `FloorCorrectedParameterUpdate`.

    Args:
        distinct: A lesion is where R2* × the mean TE differs from its surroundings by this much.
        gain: The prior takes a share of a lesion's contrast that grows with its error. This
            many times the error is given back.
    """

    iterations: int = 4
    wavelets: Sequence[int] = (1, 2)
    step: float = 0.1
    distinct: float = 0.4
    gain: float = 0.0
    without_prior_error: ClassVar = "the contrast of lesions is not restored"

    def forward(self, observed: Tensor, state: State, stage: Stage) -> Tensor:
        signal = self.corrected(observed, stage)
        maps = self.solve(signal, state, stage)[0]
        if state.prior_error is None:
            return maps
        # The data remove more of the prior's error as the gaps in k-space close.
        error = (state.prior_error * missing_share(stage.features)).view(-1, 1, 1, 1)
        rate, level = maps[:, 1:2], self.brightness(signal) + SIGNAL_FLOOR
        signal = stage.signal.without_floor(signal, 2**0.5 * error * level.clamp(max=1))
        voxelwise = stage.signal.fit(signal, stage.problem.echo_times, None, maps)[0]
        around = spread(coarsen(level * rate) / coarsen(level), rate.shape)
        odds = ((rate - around) / self.distinct) ** 4
        lost = self.gain * error * (rate - around)
        # The first echo is the best known, so the steeper decay still passes through it.
        first_time = relative_times(stage.problem.echo_times)[0]
        change = torch.cat([lost * first_time, lost, torch.zeros_like(maps[:, 2:])], 1)
        return maps.lerp(voxelwise + change, odds / (1 + odds))
