"""The paper's echo solver, as a stage takes it."""

from torch import Tensor, nn

from admm_t2star.solvers.steps.echo import proximal_gradient
from admm_t2star.solvers.steps.echo_task import EchoTask, EchoUpdate


class FistaEchoes(nn.Module):
    """A fixed number of FISTA steps, with the prior as their prox."""

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.iterations = iterations

    def forward(self, task: EchoTask) -> EchoUpdate:
        def shrink(size: Tensor, phase: Tensor, step: Tensor) -> Tensor:
            return task.prior(phase * size, step).echoes

        data = (task.encoding, task.zero_filled, task.start, task.coupling)
        echoes, _ = next(proximal_gradient(*data, shrink, self.iterations, task.phase_gradient))
        return EchoUpdate(echoes)
