"""The LightningModule that fits an unrolled model and remembers its best weights."""

import copy
from dataclasses import asdict, dataclass
from typing import Any

import lightning
import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.uncertainty import COVERAGE
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.training.example import Example, Supervised
from admm_t2star.training.losses import Loss, interval_loss, overshoots

CHECKPOINT_VERSION = 1
_KEY = "admm_t2star"
# A steered model skips or repeats stages as a scan needs, so it trains on routes of each length.
_EXTRA_STAGES = (0, -2, 2, -4, 0, -2, 6, -4, 0, 2, -2)
# Up to this many voxels, a gradient through all stages is quick.
_SMALL = 128**2
# Voxels times stages. Below this, recomputing the stages would cost time and save little memory.
_MOST_IN_GRAPH = 4 * 260**2


@dataclass(frozen=True)
class Optimisation:
    """configs/trainer/default.yaml explains the attributes."""

    steps: int
    learning_rate: float
    network_learning_rate: float
    warmup: int
    momentum: float = 0.9
    frozen: tuple[str, ...] = ()
    tuned_stages: int = 0

    def pace(self, step: int, settling: bool) -> float:
        """The share of a learning rate at a step: up, level, then down to almost nothing.

        Thresholds need long steps to find their range. After that their gradients are mostly
        noise, so a `settling` rate also falls with the square root of the step.
        """
        share = min(1.0, (step + 1) / (self.warmup + 1), 1.25 * (1 - step / self.steps))
        return share / (1 + step / 50) ** 0.5 if settling else share


class WeightFitting(lightning.LightningModule):
    """Validates before the first step too, so the best weights are never worse than the start.

    Attributes:
        rows: The log, one row for each step and each validation.
        best: The step, validation loss and weights of the best model so far.
    """

    def __init__(self, model: UnrolledADMM, loss: Loss, optimisation: Optimisation) -> None:
        super().__init__()
        self.automatic_optimization = False  # there are two optimisers
        self.model, self._loss, self._optimisation = model, loss, optimisation
        self._checkpointing = model.checkpointing
        self.rows: list[dict[str, float]] = []
        self.best: dict[str, Any] = {}
        self._scores: list[dict[str, Tensor]] = []
        self._overshoots: list[Tensor] = []
        self._steps_done = 0
        for pattern in optimisation.frozen:
            matches = [value for name, value in model.named_parameters() if pattern in name]
            if not matches:
                raise InputError(f"trainer.frozen names {pattern!r}, which no parameter has")
            for parameter in matches:
                parameter.requires_grad_(False)
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise InputError("trainer.frozen leaves nothing to train; free a parameter")

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon for the refiner's hidden kernels, where it needs fewer steps; Adam for the rest."""
        kernels, network, scalars, head = [], [], [], []
        for name, parameter in self.model.named_parameters():
            if not parameter.requires_grad:
                continue
            if name.endswith(("value", "response")) or parameter.ndim == 0:
                scalars.append(parameter)
            elif name.startswith("prior.refiner") and "leave" not in name:
                kernels.append(parameter)
            elif name.startswith("uncertainty"):
                head.append(parameter)
            else:
                network.append(parameter)
        rate, network_rate = (
            self._optimisation.learning_rate,
            self._optimisation.network_learning_rate,
        )
        groups = [
            {"params": scalars, "peak": rate, "settling": True},
            {"params": network, "peak": network_rate / 5},
            *([{"params": head, "peak": network_rate}] if head else []),
        ]
        momentum = self._optimisation.momentum
        optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(groups, betas=(momentum, 0.98))]
        if kernels:
            group = {"params": kernels, "peak": network_rate}
            optimisers.append(torch.optim.Muon([group], weight_decay=0.01, momentum=momentum))
        return optimisers

    def training_step(self, batch: tuple[int, Example]) -> None:
        step, example = batch
        solution = self._solved(example.problem, step)
        loss = self._loss(solution, example)["loss"]
        self.zero_grad()
        # The logarithm gives easy and hard scans an equal say.
        self.manual_backward(loss.log() + interval_loss(solution, example))
        if self._clip_gradients():
            for optimiser in self.trainer.optimizers:
                for group in optimiser.param_groups:
                    pace = self._optimisation.pace(step, group.get("settling", False))
                    group["lr"] = group["peak"] * pace
                optimiser.step()
        self._steps_done = step + 1
        self.rows.append(
            {"step": step + 1, "train_loss": loss.item(), **asdict(self.model.weights)}
        )

    def _solved(self, problem: Problem, step: int) -> Solution:
        model, voxels = self.model, problem.encoding.maps[0, 0].numel()
        tuned = self._optimisation.tuned_stages if voxels > _SMALL else 0
        model.constant_stages = max(len(model.stages) - tuned, 0) if tuned else 0
        model.extra_stages = 0 if tuned else _EXTRA_STAGES[step % len(_EXTRA_STAGES)]
        in_graph = len(model.stages) - model.constant_stages
        model.checkpointing = self._checkpointing and voxels * in_graph > _MOST_IN_GRAPH
        solution = model(problem)
        model.extra_stages, model.constant_stages = None, 0
        return solution

    def _clip_gradients(self) -> bool:
        """Whether they are finite. The uncertainty has a loss of its own, and so a bound too."""
        groups: dict[bool, list[Tensor]] = {False: [], True: []}
        for name, parameter in self.model.named_parameters():
            groups[name.startswith("uncertainty")].append(parameter)
        norms = [torch.nn.utils.clip_grad_norm_(group, 1.0) for group in groups.values() if group]
        return all(norm.isfinite() for norm in norms)

    def validation_step(self, example: Example) -> None:
        solution = self.model(example.problem)
        self._scores.append(self._loss(solution, example))
        if solution.uncertainty is not None and isinstance(example, Supervised):
            self._overshoots.append(overshoots(solution, example))

    def on_validation_epoch_end(self) -> None:
        scores, self._scores = self._scores, []
        overshot, self._overshoots = self._overshoots, []
        row = {
            f"val_{name}": torch.stack([score[name] for score in scores]).log().mean().exp().item()
            for name in scores[0]
        }
        if self.trainer.sanity_checking and self.best:
            return  # a resumed run has this row already
        self.rows.append({"step": self._steps_done, **row, **asdict(self.model.weights)})
        if not self.best or row["val_loss"] < self.best["val_loss"]:
            weights = copy.deepcopy(self.model.state_dict())
            if overshot and self.model.get_parameter("uncertainty.value").requires_grad:
                # Widened or narrowed until it covers the validation voxels as often as it claims.
                ordered = torch.cat(overshot).sort().values
                weights["uncertainty.value"] += ordered[int(COVERAGE * len(ordered))]
            self.best = {"step": self._steps_done, **row, "weights": weights}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {"version": CHECKPOINT_VERSION, "rows": self.rows, "best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint[_KEY]
        if stored["version"] > CHECKPOINT_VERSION:
            raise InputError("the checkpoint is from a later release; upgrade admm-t2star")
        self.rows, self.best = stored["rows"], stored["best"]
        self._steps_done = int(self.rows[-1]["step"])
