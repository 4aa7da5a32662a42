"""Running Lightning's `Trainer` as a config describes it, and the callbacks that every run has."""

import copy
import logging
import signal
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.pipeline.recon.method import choose_device
from admm_t2star.solvers.uncertainty import COVERAGE
from admm_t2star.training.cluster import (
    SaveOnTermination,
    StepProgress,
    Terminated,
    joins_tasks,
    on_termination,
)
from admm_t2star.training.config import OWN_TRAINER_KEYS, instantiate
from admm_t2star.training.example import Example
from admm_t2star.training.losses import log_error_ratios
from admm_t2star.training.records import resumable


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


def fit(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    config: dict[str, Any],
    output: Path,
    work: Path,
    quiet: bool,
    test: bool = False,
) -> dict[str, Any]:
    """Trains, and leaves `module` at its best weights. Returns `KeepBest.best`.

    Args:
        output: Where the config's loggers and callbacks write, unless they say otherwise.
        work: Holds the checkpoint and the log. A run that finds a checkpoint there carries on.
        quiet: Show no progress.
        test: Also score the best weights on the test set, which adds the values "test_...".

    Raises:
        Terminated: SIGTERM came, and the checkpoint has been written.
    """
    options, keeper = config["trainer"], KeepBest()
    checkpoint = resumable(work / "last.ckpt", options["steps"], options["warmup"])
    saver = SaveOnTermination(work / "last.ckpt")
    own = [keeper, saver, *([] if quiet else [StepProgress()])]
    on_interrupt = signal.getsignal(signal.SIGINT)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), on_termination(saver.request):
        # Advice on data loaders and devices that does not apply, and Lightning's use of torch.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        trainer = _trainer(config, output, work, own)
        try:
            if checkpoint is None:
                trainer.validate(module, data, verbose=False)
            trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
            if keeper.validated < trainer.global_step:  # the run ended within an epoch
                trainer.validate(module, data, verbose=False)
            if keeper.best:
                module.load_state_dict(keeper.best["weights"])
            if trainer.strategy.reduce_boolean_decision(saver.requested, all=False):
                raise Terminated
            tested = trainer.test(module, data, verbose=False)[0] if test else {}
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
            raise
        except RuntimeError:
            if not saver.requested:  # else the signal has also ended a data loader's workers
                raise
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses these settings: {error}") from error
    if saver.requested:
        raise Terminated
    return {**keeper.best, **tested}


def _trainer(
    config: dict[str, Any], output: Path, work: Path, own: list[lightning.Callback]
) -> lightning.Trainer:
    options, seeding = config["trainer"], SeedEachBatch(config["seed"])
    loggers = [_logger(each, output) for each in (config.get("logger") or {}).values()]
    callbacks = [instantiate(each) for each in (config.get("callbacks") or {}).values()]
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(output / "checkpoints")  # the work folder is deleted at the end
    defaults = {
        "_target_": "lightning.Trainer",
        **_placement(choose_device(options["device"]), options["devices"]),
        "max_steps": options["steps"],
        "default_root_dir": str(output),
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "inference_mode": False,
    }
    passed = {name: value for name, value in options.items() if name not in OWN_TRAINER_KEYS}
    build = instantiate(defaults | passed | {"_partial_": True})
    given = {name: build.keywords.get(name) or [] for name in ("callbacks", "logger")}
    given = {name: x if isinstance(x, list) else [x] * (x is not True) for name, x in given.items()}
    try:
        return build(
            # Lightning would take the tasks of a SLURM or MPI job around us for DDP's processes.
            **({} if joins_tasks(options) else {"plugins": [LightningEnvironment()]}),
            callbacks=[seeding, *own, *callbacks, *given["callbacks"], SaveLast(work)],
            logger=[*loggers, *given["logger"], CSVLogger(work, name="")],
            enable_checkpointing=True,
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error


def _logger(config: dict[str, Any], output: Path) -> Any:
    """A logger whose `save_dir` is null writes to `output`, since no path goes through Hydra."""
    return instantiate(
        config, **({"save_dir": output} if config.get("save_dir", "") is None else {})
    )


def _placement(device: str, count: int) -> dict[str, Any]:
    """Lightning's names for `count` devices, from the index of `device` on if it has one."""
    kind, _, index = device.partition(":")
    if index and int(index) + count > (present := torch.cuda.device_count()):
        raise InputError(
            f"{count} device(s) from {device!r} on are asked for, but the GPUs here end at "
            f"cuda:{present - 1}; change trainer.device or trainer.devices"
        )
    return {
        "accelerator": kind,
        "devices": list(range(int(index), int(index) + count)) if index else count,
        # A prior need not use all of its parameters on every scan.
        "strategy": "ddp_find_unused_parameters_true" if count > 1 else "auto",
    }
