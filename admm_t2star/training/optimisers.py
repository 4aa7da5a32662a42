"""The default optimiser, and the course of its learning rates."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


class MuonAdam(Optimizer):
    """Muon for the default prior's hidden kernels, where it needs fewer steps; else Adam.

    It is one optimiser, so that Lightning can accumulate and clip the gradients.

    Args:
        named_parameters: A module's `named_parameters()`. The names tell their kinds apart.
        learning_rate: Adam's rate for the logarithms of the weights and thresholds.
        network_learning_rate: Muon's rate. Adam takes a fifth of it for other networks.
        momentum: The momentum of Muon and of Adam, below 1.
    """

    def __init__(
        self,
        named_parameters: Iterable[tuple[str, Tensor]],
        learning_rate: float = 0.02,
        network_learning_rate: float = 0.003,
        momentum: float = 0.9,
    ) -> None:
        scalars, network, head, kernels = [], [], [], []
        for name, parameter in named_parameters:
            if name.endswith(("value", "response")) or parameter.ndim == 0:
                scalars.append(parameter)
            elif "prior.refiner." in name and name.endswith(".kernel"):
                kernels.append(parameter)
            elif "uncertainty." in name:
                head.append(parameter)
            else:
                network.append(parameter)
        groups = [
            {"params": scalars, "lr": learning_rate, "settling": True},
            {"params": network, "lr": network_learning_rate / 5},
            *([{"params": head, "lr": network_learning_rate}] if head else []),
        ]
        self._inner: list[Optimizer] = [torch.optim.Adam(groups, betas=(momentum, 0.98))]
        if kernels:
            options = {"weight_decay": 0.01, "momentum": momentum}
            self._inner.append(torch.optim.Muon(kernels, network_learning_rate, **options))  # type: ignore[arg-type]
        super().__init__([group for each in self._inner for group in each.param_groups], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """One step of Adam and one of Muon."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = iter(self.param_groups)
        for inner in self._inner:
            # Loading a checkpoint replaces these two, so they are handed on at each step.
            inner.param_groups, inner.state = [next(groups) for _ in inner.param_groups], self.state
            inner.step()
        return loss


def warmup_and_decay(optimizer: Optimizer, steps: float, warmup: int = 3) -> LambdaLR:
    """The scheduler that follows `learning_rate_share`."""
    share, groups = partial(learning_rate_share, steps=steps, warmup=warmup), optimizer.param_groups
    return LambdaLR(optimizer, [partial(share, settling=g.get("settling", False)) for g in groups])


def learning_rate_share(step: int, settling: bool, steps: float, warmup: int) -> float:
    """A factor on the rate that rises for `warmup` steps, stays at 1, and is zero at `steps`.

    Thresholds need long steps to find their range. After that their gradients are mostly noise, so
    the rate of a group that is marked `settling` also falls with the square root of the step.
    """
    level = max(min(1.0, (step + 1) / (warmup + 1), 1.25 * (1 - step / steps)), 0)
    return level / (1 + step / 50) ** 0.5 if settling else level
