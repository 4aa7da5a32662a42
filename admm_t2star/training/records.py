"""What a run keeps on disk while it goes: its last checkpoint, and its log."""

import csv
import pickle
from pathlib import Path
from typing import Any

import torch

from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.io.output.tables import as_text
from admm_t2star.solvers.weights import WEIGHT_NAMES
from admm_t2star.training.optimisers import learning_rate_share

# Version 1 had two optimisers that were stepped by hand, and held the log and the best weights.
CHECKPOINT_VERSION, VERSION_KEY = 2, "admm_t2star"
_COLUMNS = ("step", "train_loss", "val_loss", "val_error", *WEIGHT_NAMES)
Row = dict[str, float]


def resumable(path: Path, steps: int, warmup: int) -> Path | None:
    """The checkpoint to carry on from, if there is one, in today's format.

    Version 1 has no scheduler, so the run's `steps` and `warmup` give its next learning rates.
    """
    if not path.exists():
        return None
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint[VERSION_KEY]["version"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError) as error:
        raise InputError(f"{path} is damaged; delete it to train from the start") from error
    if version > CHECKPOINT_VERSION:
        raise InputError("the checkpoint is from a later release; upgrade admm-t2star")
    if version < CHECKPOINT_VERSION:
        write_log(path.with_name("metrics.csv"), checkpoint[VERSION_KEY]["rows"])
        with atomic_file(path) as draft:
            torch.save(_migrated(checkpoint, steps, warmup), draft)
    return path


def _migrated(checkpoint: dict[str, Any], steps: int, warmup: int) -> dict[str, Any]:
    stored, count = checkpoint[VERSION_KEY], 0
    step, groups = int(stored["rows"][-1]["step"]), []
    states: dict[int, Any] = {}
    for each in checkpoint["optimizer_states"]:
        states |= {count + index: state for index, state in each["state"].items()}
        for group in each["param_groups"]:
            indices = [count + index for index in group["params"]]
            share = learning_rate_share(step, group.get("settling", False), steps, warmup)
            rates = {"initial_lr": group["peak"], "lr": share * group["peak"]}
            groups.append(group | {"params": indices, **rates})
        count = sum(len(group["params"]) for group in groups)
    progress = checkpoint["loops"]["fit_loop"]["epoch_loop.automatic_optimization.optim_progress"]
    progress["optimizer"]["step"]["total"] = {"ready": step, "completed": step}
    weights = {f"model.{name}": value for name, value in stored["best"]["weights"].items()}
    return checkpoint | {
        "global_step": step,
        "optimizer_states": [{"state": states, "param_groups": groups}],
        "lr_schedulers": [{"last_epoch": step, "lr_lambdas": []}],
        "callbacks": {
            "KeepBest": {"best": stored["best"] | {"weights": weights}, "validated": step}
        },
        VERSION_KEY: {"version": CHECKPOINT_VERSION},
    }


def read_log(folder: Path) -> list[Row]:
    """The rows of every attempt at a run, in order. Steps that were taken again count once."""
    attempts = sorted(folder.glob("version_*/metrics.csv"), key=lambda p: int(p.parent.name[8:]))
    rows: dict[tuple[int, bool], Row] = {}
    for path in [*folder.glob("metrics.csv"), *attempts]:
        with path.open(newline="") as stream:
            for text in csv.DictReader(stream):
                row = {
                    name: float(value) for name, value in text.items() if value and name != "epoch"
                }
                if row.keys() & {"train_loss", "val_loss"}:
                    rows[int(row["step"]), "val_loss" in row] = row | {"step": int(row["step"])}
    return [rows[key] for key in sorted(rows)]


def write_log(path: Path, rows: list[Row]) -> None:
    """One CSV file, with the columns of all `rows`."""
    columns = dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)])
    with atomic_file(path) as draft, draft.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(columns))
        writer.writerow({name: as_text(name) for name in columns})  # a user's loss names its own
        writer.writerows(rows)
