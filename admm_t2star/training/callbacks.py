"""The callbacks that every run of `train` has."""

import copy
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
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
        # A tie goes to the later weights, since the loss does not see the uncertainty improve.
        if self.best and not scores["val_loss"] <= self.best["val_loss"]:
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


class SeedEachBatch(lightning.Callback):
    """Lets a resumed run draw the same dropout and learned masks, as checkpoints hold no RNG."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_batch_start(
        self, trainer: lightning.Trainer, module: Any, batch: Any, index: int
    ) -> None:
        keys = [self._seed, trainer.global_rank, trainer.current_epoch, index]
        torch.manual_seed(np.random.default_rng(keys).integers(2**62))


class SaveLast(ModelCheckpoint):
    """Writes last.ckpt after each validation. It stores no path, so the folder may be moved."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)

    def state_dict(self) -> dict[str, Any]:
        return {}
