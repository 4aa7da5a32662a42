"""The one callback that Lightning does not have."""

import copy
from typing import Any

import lightning
import torch
from torch import Tensor

from admm_t2star.solvers.uncertainty import COVERAGE
from admm_t2star.training.example import Example
from admm_t2star.training.losses import log_error_ratios


class KeepBest(lightning.Callback):
    """Remembers the weights that validated best, with their uncertainty calibrated.

    Unlike `ModelCheckpoint`, it also counts a validation before the first step, so that a run never
    ends worse than it began. The intervals of the kept weights are widened or narrowed until they
    cover the validation voxels as often as they claim.

    Attributes:
        best: The `step`, the validation's values, and the `weights` of the LightningModule.
        validated: The step of the last validation.
    """

    def __init__(self) -> None:
        self.best: dict[str, Any] = {}
        self.validated = -1
        self._ratios: list[Tensor] = []

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        solution = outputs["solution"]
        if solution.uncertainty is not None and isinstance(batch, Example):
            self._ratios.append(log_error_ratios(solution, batch))

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        ratios, self._ratios = self._ratios, []
        if trainer.sanity_checking:
            return
        scores = {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
        self.validated = trainer.global_step
        if self.best and not scores["val_loss"] < self.best["val_loss"]:
            return
        weights, width = copy.deepcopy(module.state_dict()), "model.uncertainty.value"
        if ratios and width in weights and module.get_parameter(width).requires_grad:
            ordered = torch.cat(ratios).sort().values
            weights[width] += ordered[int(COVERAGE * len(ordered))]
        self.best = {"step": trainer.global_step, **scores, "weights": weights}

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "validated": self.validated}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.validated = state_dict["best"], state_dict["validated"]
