"""The echo update, Eq. 16: the complex images U = Z·X, from the data, the prior and E.

    minimise ‖Y − AU‖² + λ1‖ΦX‖₁ + B(X − E) + (ρ/2)‖X − E‖²

Each part here is called as `echo_update(state, stage)`, and returns `(batch, echo, y, z)` echoes.
The conjugate-gradient updates also measure `State.prior_error`.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.operators.coarse import coarsen, spread
from admm_t2star.operators.elementwise import (
    AIR_LEVEL,
    SIGNAL_FLOOR,
    add_scaled,
    inner,
    per_slice,
    relative_norm,
)
from admm_t2star.operators.linear import LinearMap
from admm_t2star.solvers.gradients import phase_input
from admm_t2star.solvers.iteration import Stage, State
from admm_t2star.solvers.part import Part


@dataclass(eq=False)
class FistaEchoUpdate(Part):
    """Eq. 16 as the paper solves it: FISTA on the data term, with the prior as its prox.

    It leaves `stationarity` in the memory: the relative length of the last step without its
    momentum, which is zero only at a stationary point.

    Args:
        iterations: FISTA steps in each ADMM iteration.
        most_momentum: The limit on the momentum. With more, the errors of an inexact prox build up.
    """

    iterations: int = 8
    most_momentum: float = 0.9

    def forward(self, state: State, stage: Stage) -> Tensor:
        return self.steps(state, stage, state.echoes, 0)[0]

    def steps(self, state: State, stage: Stage, point: Tensor, done: int) -> tuple[Tensor, Tensor]:
        """Carries FISTA on from `point`, after `done` steps. Returns the echoes and next point."""
        encoding, coupling = stage.data.encoding, state.coupling(stage.weights["rho"])
        kappa = 2 * encoding.norm_squared.clamp(min=SIGNAL_FLOOR).view(-1, 1, 1, 1)
        step, echoes = 1 / (kappa + coupling.rho), state.echoes
        for count in range(done, done + self.iterations):
            slope = encoding.normal(point) - stage.data.zero_filled  # Eq. 20
            descended = add_scaled(point, -2 / kappa, slope)  # Eq. 21
            target = phase_input(coupling.pull(descended, coupling.rho * step))  # Eqs. 26 and 30
            before, start = echoes, point
            echoes = stage.denoise(target, step, state).echoes  # Eq. 29
            momentum = min(count / (count + 3), self.most_momentum)
            point = echoes.add(echoes - before, alpha=momentum)
        state.memory["stationarity"] = relative_norm(echoes - start, echoes)
        return echoes, point


class ContinuedFistaEchoUpdate(FistaEchoUpdate):
    """Eq. 16 by FISTA, whose momentum carries on from one ADMM iteration to the next.

    A few steps in each iteration then keep pace with ADMM, which suits a run to convergence. The
    arguments are those of `FistaEchoUpdate`.
    """

    def forward(self, state: State, stage: Stage) -> Tensor:
        point, done = state.memory.get("momentum", (state.echoes, 0))
        echoes, point = self.steps(state, stage, point, done)
        state.memory["momentum"] = point, done + self.iterations
        return echoes


@dataclass(eq=False)
class ConjugateGradientEchoUpdate(Part):
    """Eq. 16 with the prior called once, and then taken as a Gaussian about its own estimate:

        minimise ‖Y − AU‖² + penalty·(U − estimate)ᴴC⁻¹(U − estimate) + (ρ/2)‖X − anchor‖²

    C is the prior's `covariance`. This gets much further for each product with AᴴA than FISTA. It
    measures the prior's error, and leaves in the memory the `correction` that the data added to
    the estimate.

    Args:
        iterations: Conjugate-gradient steps for each set of coil maps.
        penalty: How firmly the estimate holds against the data, if the model learns no `penalty`.
        estimates_last_step: Whether the length of the last step is judged from one echo. That is
            quicker, and a small error in the length costs only its square.
    """

    iterations: int = 2
    penalty: float = 0.1
    estimates_last_step: bool = field(default=False, kw_only=True)

    def forward(self, state: State, stage: Stage) -> Tensor:
        estimate, covariance, descent = self.consult_prior(state.echoes, state, stage)
        coupling = state.coupling(stage.weights["rho"])
        half_rho = coupling.rho / 2
        descent = descent + coupling.pull(estimate, half_rho) - estimate
        state.memory["correction"] = self.correction(descent, covariance, half_rho, stage)
        return estimate + state.memory["correction"]

    def consult_prior(
        self, echoes: Tensor, state: State, stage: Stage
    ) -> tuple[Tensor, LinearMap, Tensor]:
        """The prior's estimate, its covariance, and Aᴴ(Y − A·estimate)."""
        answer = stage.denoise(echoes, 1 / (2 * self._penalty(stage)), state)
        descent = stage.measure_prior_error(answer.echoes, state)
        return answer.echoes, stage.signal.covariance(answer.covariance), descent

    def correction(
        self, descent: Tensor, covariance: LinearMap, ridge: Tensor | None, stage: Stage
    ) -> Tensor:
        """The x that solves (AᴴA + ridge + penalty·C⁻¹) x = `descent`, as far as the steps get."""
        encoding, slices = stage.data.encoding, len(stage.problem.kspace)

        def normal(x: Tensor) -> Tensor:
            return encoding.normal(x) if ridge is None else add_scaled(encoding.normal(x), ridge, x)

        def curvature(x: Tensor) -> Tensor:
            energy = (encoding._estimated_energy if self.estimates_last_step else encoding.energy)(
                x
            )
            return energy if ridge is None else energy + per_slice(ridge * inner(x, x), slices)

        steps, penalty = self.iterations * len(descent) // slices, self._penalty(stage)[:slices]
        return conjugate_gradient(normal, descent, steps, slices, covariance, penalty, curvature)[0]

    def _penalty(self, stage: Stage) -> Tensor:
        return stage.weights.get("penalty", torch.full_like(stage.weights["rho"], self.penalty))


@dataclass(eq=False)
class SequentialEchoUpdate(ConjugateGradientEchoUpdate):
    """Eq. 16 one term at a time: the coupling to E, then the prior, then the data.

    In `ConjugateGradientEchoUpdate` the coupling acts after the prior, and so puts back aliasing
    that the prior has just removed. Here it acts before, as in the paper's step.
    It also takes the arguments of `ConjugateGradientEchoUpdate`.

    Args:
        air_level: The coupling fades out below this magnitude.
        largest_correction: Bounds the `correction` that the prior is given, from the second
            iteration on. The prior extrapolates along it, so a bright voxel could oscillate.
    """

    air_level: float = AIR_LEVEL
    largest_correction: float = 0.3

    def forward(self, state: State, stage: Stage) -> Tensor:
        coupling = state.coupling(stage.weights["rho"])
        pulled = coupling.pull(state.echoes, coupling.rho / (2 + coupling.rho), self.air_level)
        estimate, covariance, descent = self.consult_prior(pulled, state, stage)
        correction = self.correction(descent, covariance, None, stage)
        limit = self.largest_correction if stage.iteration else torch.inf
        bounded = torch.view_as_real(correction).clamp(-limit, limit)
        state.memory["correction"] = torch.view_as_complex(bounded)
        return estimate + correction


@dataclass(eq=False)
class SmoothErrorEchoUpdate(SequentialEchoUpdate):
    """A `SequentialEchoUpdate` in which the data may also move each echo by any smooth image.

    The prior's covariance is the same at all spatial frequencies, but its errors are largest at
    the lowest. Those are also the best sampled, so the data should decide them.

    Args, beside those of `SequentialEchoUpdate`:
        smooth_variance: What is added to the covariance of images that vary over several voxels.
    """

    smooth_variance: float = 0.12

    def correction(
        self, descent: Tensor, covariance: LinearMap, ridge: Tensor | None, stage: Stage
    ) -> Tensor:
        def widened(images: Tensor) -> Tensor:
            smooth = spread(self.smooth_variance * coarsen(images), images.shape)
            return smooth.add_(covariance(images))

        return super().correction(descent, widened, ridge, stage)
