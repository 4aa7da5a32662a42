"""The paper's comparator, which solves for S0, R2* and the phases with no echo images between.

minimise ‖Y − A·Z·S0·exp(−t·R2*)‖² + λ1‖ΦS0‖₁ + λ2‖ΦR2*‖₁
"""

import torch
from torch import Tensor

from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.solvers.admm import Weights
from admm_t2star.solvers.convergence import FISTA_STEPS, Misfit, Record, Stopping
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, magnitude
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.steps.decay import plain_fit, relative_times, solution_from
from admm_t2star.solvers.steps.echo import Coupling, proximal_gradient
from admm_t2star.solvers.steps.equalise import least_squares
from admm_t2star.solvers.steps.prox import Budget, FrameDual, VoxelQuadratic, regularised_pair

# Its λ2 acts on R2* with no λ in front, so it has to be smaller than in the joint recovery.
MODEL_BASED_WEIGHTS = Weights(lambda2=3e-4)
# Bounds on R2* times the mean echo time, which nothing else holds in air.
_RATE_RANGE = (0.0, 12.0)


@torch.no_grad()
def solve_model_based(problem: Problem, weights: Weights, stopping: Stopping) -> Solution:
    """FISTA on the data term, whose prox is a regularised Gauss–Newton step on S0 and R2*."""
    zero_filled, record = problem.encoding.adjoint(problem.kspace), Record(stopping)
    times = relative_times(problem.echo_times)
    echoes = least_squares(problem)
    sizes = magnitude(echoes)
    rate = plain_fit(sizes, problem.echo_times)[:, 1:].clamp(0, 2)
    maps = torch.cat([sizes[:, :1] * (times[0] * rate).exp(), rate], 1)
    frame = WaveletFrame(maps)
    penalties = maps.new_tensor([weights.lambda1, weights.lambda2]).view(1, 2, 1, 1)
    dual: FrameDual | None = None

    def shrink(target: Tensor, phase: Tensor, step: Tensor) -> Tensor:
        nonlocal maps, dual
        s0, rate = maps.chunk(2, 1)
        decay = (-times * rate).exp()
        slope = -times * s0 * decay
        quadratic = VoxelQuadratic.of(decay, slope, target + slope * rate)
        maps, dual = regularised_pair(quadratic, 2 * step * penalties, frame, Budget(2), maps, dual)
        maps = torch.stack([maps[:, 0].relu(), maps[:, 1].clamp(*_RATE_RANGE)], 1)
        return phase * (maps[:, :1] * (-times * maps[:, 1:]).exp())

    coupling, steps = Coupling.none(zero_filled), stopping.inner_iterations or FISTA_STEPS
    iterates = proximal_gradient(problem.encoding, zero_filled, echoes, coupling, shrink, steps)
    misfit = Misfit(problem, zero_filled)
    for echoes, stationarity in iterates:
        sparsity = float(frame.l1_norm(penalties * maps))
        objective = misfit(echoes) + sparsity
        if record.finished_after(objective, stationarity=stationarity):
            break
    maps = torch.stack([maps[:, 0].clamp(min=SIGNAL_FLOOR).log(), maps[:, 1]], 1)
    return solution_from(maps, echoes, problem.echo_times, record.history, record.converged)
