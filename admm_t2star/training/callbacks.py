"""What a training run shows and saves while it goes."""

import csv
from pathlib import Path
from typing import Any

import lightning
from tqdm import tqdm

from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.solvers.unrolled import WEIGHT_NAMES

_COLUMNS = ("step", "train_loss", "val_loss", "val_error", *WEIGHT_NAMES)


def write_log(path: Path, rows: list[dict[str, float]]) -> None:
    with atomic_file(path) as draft, draft.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, _COLUMNS)
        writer.writeheader()
        writer.writerows(rows)


class SaveProgress(lightning.Callback):
    """After each validation, the checkpoint and the log so far."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            with atomic_file(self._checkpoint) as draft:
                trainer.save_checkpoint(draft, weights_only=False)
            write_log(self._checkpoint.with_name("metrics.csv"), module.rows)
        else:
            trainer.save_checkpoint(self._checkpoint, weights_only=False)  # only joins the barrier


class StepBar(lightning.Callback):
    """One bar over all steps, where Lightning's would start anew at each validation."""

    def __init__(self, steps: int) -> None:
        self._steps, self._bar = steps, tqdm(disable=True)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        done, hidden = int(module.rows[-1]["step"]), not trainer.is_global_zero
        self._bar = tqdm(
            total=self._steps, initial=done, unit="step", mininterval=1, disable=hidden
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        loss, best = module.rows[-1]["train_loss"], module.best["val_loss"]
        self._bar.set_postfix_str(f"loss {loss:.4f}, best validation {best:.4f}", refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()
