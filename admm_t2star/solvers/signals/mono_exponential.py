"""The paper's signal model."""

from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.solvers.signals.log_linear import LOG_LIMIT, log_linear_fit, log_signal
from admm_t2star.solvers.signals.model import SignalModel


class MonoExponential(SignalModel):
    """|U| = S0·exp(−t·R2*) (Eq. 2). It is linear in the logarithm, so its fit has a closed form.

    For a model of your own, subclass `SignalModel`.
    """

    def predict(self, times: Tensor, s0: Tensor, r2star: Tensor, **others: Tensor) -> Tensor:
        return s0 * (-times * r2star).exp()

    def forward(self, maps: Tensor, echo_times: Tensor) -> Tensor:
        return log_signal(maps, echo_times).exp()

    def named(self, maps: Tensor, echo_times: Tensor) -> dict[str, Tensor]:
        log_s0, rate = maps.split(1, 1)
        return {"s0": log_s0.clamp(max=LOG_LIMIT).exp(), "r2star": rate / echo_times.mean()}

    def fit(
        self,
        observed: Tensor,
        echo_times: Tensor,
        kept: Tensor | None = None,
        earlier: Tensor | None = None,
    ) -> tuple[Tensor, VoxelQuadratic]:
        return log_linear_fit(observed, echo_times, kept)
