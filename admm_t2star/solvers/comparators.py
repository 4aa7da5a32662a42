"""The two methods that the paper compares its joint recovery with."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from admm_t2star.algorithms.prox import Budget, VoxelQuadratic, regularised_maps
from admm_t2star.operators.elementwise import SIGNAL_FLOOR, polar, scaled
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.exact import ExactADMM, echo_objective, l1_norm, stationarity
from admm_t2star.solvers.iteration import Stage, State
from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
from admm_t2star.solvers.signals.log_linear import log_linear_fit, relative_times
from admm_t2star.solvers.weights import Weights

# The model-based λ2 acts on R2* with no λ in front, so it is smaller than in the joint recovery.
MODEL_BASED_WEIGHTS = Weights(lambda2=3e-4)


class DecoupledRecovery(ExactADMM):
    """Eqs. 8 and 9: the echoes from the data and their prior alone, then their maps."""

    # An iteration is FISTA alone here, so this only sets how often the residual is looked at.
    inner_steps = 10

    def iterate(self, state: State, stage: Stage) -> State:
        return replace(state, echoes=self.echo_update(state, stage))

    def objective(self, state: State, stage: Stage) -> Tensor:
        return echo_objective(state.echoes, stage)

    def residuals(self, before: State, state: State) -> dict[str, Tensor]:
        return {"stationarity": stationarity(before, state)}


class ModelBasedRecovery(DecoupledRecovery):
    """Eq. 47: S0, R2* and the phases straight from k-space, with no echo images between.

        minimise ‖Y − A·Z·S0·exp(−t·R2*)‖² + λ1‖ΦS0‖₁ + λ2‖ΦR2*‖₁

    This is FISTA on the data term, whose prox is a regularised Gauss–Newton step on S0 and R2*.
    """

    def __init__(self, weights: Weights = MODEL_BASED_WEIGHTS, **others: Any) -> None:
        super().__init__(_DecayProx(weights.lambda2 / weights.lambda1), weights=weights, **others)

    def objective(self, state: State, stage: Stage) -> Tensor:
        weights = torch.cat([stage.weights["lambda1"], stage.weights["lambda2"]], 1)
        return stage.data.value(state.echoes) + l1_norm(weights * state.memory["prior"][0])

    def final_maps(self, state: State, stage: Stage) -> Tensor:
        s0, rate = state.memory["prior"][0].split(1, 1)
        return torch.cat([s0.clamp(min=SIGNAL_FLOOR).log(), rate], 1)


class _DecayProx(nn.Module):
    """The prox of Eq. 47 as a prior: it replaces the magnitudes by a regularised decay.

    Its memory holds S0 and R2* × the mean TE, and their dual variable. `ratio` is λ2/λ1.
    """

    def __init__(self, ratio: float) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, echoes: Tensor, context: PriorContext) -> PriorEstimate:
        (magnitudes, phase), times = polar(echoes), relative_times(context.echo_times)
        maps, dual = context.memory or (_first_maps(magnitudes, context.echo_times), None)
        s0, rate = maps.split(1, 1)
        decay = (-times * rate).exp()
        slope = -times * s0 * decay
        quadratic = VoxelQuadratic.of([decay, slope], magnitudes + slope * rate)
        weights = 2 * torch.cat([context.threshold, self.ratio * context.threshold], 1)
        frame = WaveletFrame(maps)
        maps, dual = regularised_maps(quadratic, weights, frame, Budget(2), maps, dual, step=0.3)
        # Nothing else bounds R2* in air.
        s0, rate = maps[:, :1].relu(), maps[:, 1:].clamp(0, 12)
        echoes = scaled(phase, s0 * (-times * rate).exp())
        return PriorEstimate(echoes, (torch.cat([s0, rate], 1), dual))


def _first_maps(magnitudes: Tensor, echo_times: Tensor) -> Tensor:
    rate = log_linear_fit(magnitudes, echo_times)[0][:, 1:].clamp(0, 2)
    return torch.cat([magnitudes[:, :1] * (relative_times(echo_times)[0] * rate).exp(), rate], 1)
