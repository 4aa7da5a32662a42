"""Running Lightning."""

import logging
import os
import pickle
import signal
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from admm_t2star.errors import InputError
from admm_t2star.pipeline.method import choose_device
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.training.callbacks import SaveProgress, StepBar
from admm_t2star.training.data import ExampleData, Examples
from admm_t2star.training.losses import Loss
from admm_t2star.training.module import Optimisation, WeightFitting


def is_main_process() -> bool:
    """False in the copies of the command that DDP starts."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def fit(
    model: UnrolledADMM,
    examples: Examples,
    config: dict[str, Any],
    checkpoint: Path,
    quiet: bool,
    tuning: bool = False,
) -> WeightFitting:
    """Train from `checkpoint` if it exists, and leave `model` at its best weights."""
    options = config["trainer"]
    steps, interval, devices = options["steps"], options["validate_every"], options["devices"]
    optimisation = Optimisation(
        steps,
        options["learning_rate"],
        options["network_learning_rate"],
        options["warmup"],
        options["momentum"],
        tuple(options["frozen"]),
        options.get("tuned_stages", 0) if tuning else 0,
    )
    model.checkpointing, model.phase_gradient = options["checkpointing"], options["phase_gradient"]
    module = WeightFitting(model.train(), Loss(**config["loss"]), optimisation)
    _check_readable(checkpoint)
    on_interrupt = signal.getsignal(signal.SIGINT)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Advice on data loaders and devices that does not apply, and Lightning's use of torch.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        trainer = lightning.Trainer(
            **_placement(choose_device(options["device"]), devices),
            # Lightning would take the tasks of a SLURM or MPI job around us for DDP's processes.
            plugins=[] if "TORCHELASTIC_RUN_ID" in os.environ else [LightningEnvironment()],
            # A prior need not use all of its parameters on every scan.
            strategy=DDPStrategy(find_unused_parameters=True) if devices > 1 else "auto",
            max_epochs=-(-steps // interval),
            num_sanity_val_steps=-1,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            callbacks=[SaveProgress(checkpoint), *([] if quiet else [StepBar(steps)])],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
        )
        try:
            trainer.fit(
                module,
                ExampleData(examples, config["seed"], steps, interval),
                ckpt_path=checkpoint if checkpoint.exists() else None,
                weights_only=True,
            )
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
            raise
    model.load_state_dict(module.best["weights"])
    return module


def _placement(device: str, count: int) -> dict[str, Any]:
    """Lightning's names for `count` devices, from the index of `device` on if it has one."""
    kind, _, index = device.partition(":")
    if not index:
        return {"accelerator": kind, "devices": count}
    present = torch.cuda.device_count()
    if not index.isdecimal() or int(index) + count > present:
        raise InputError(
            f"{count} device(s) from {device!r} on are asked for, but the GPUs here end at "
            f"cuda:{present - 1}; change trainer.device or trainer.devices"
        )
    return {"accelerator": kind, "devices": list(range(int(index), int(index) + count))}


def _check_readable(checkpoint: Path) -> None:
    try:
        if checkpoint.exists():
            torch.load(checkpoint, weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError) as error:
        raise InputError(f"{checkpoint} is damaged; delete it to train from the start") from error
