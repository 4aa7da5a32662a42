"""Training from start to finish: the one path behind train.py, the command line and Python."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from admm_t2star.errors import InputError
from admm_t2star.evaluation.masks import given_array, sampling_mask
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.weights import TunedModel, checksum, save_weights
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.pipeline.method import retained_signal_for
from admm_t2star.pipeline.partial import discard, run_folder
from admm_t2star.report.figures import png, training_curves
from admm_t2star.solvers.admm import Weights
from admm_t2star.solvers.unrolled import WEIGHT_NAMES
from admm_t2star.training.callbacks import write_log
from admm_t2star.training.config import compose_config
from admm_t2star.training.data import Examples
from admm_t2star.training.fit import fit, is_main_process
from admm_t2star.training.masks import MaskDesign
from admm_t2star.training.module import WeightFitting
from admm_t2star.training.scans import ScanExamples
from admm_t2star.training.simulator import Simulator
from admm_t2star.training.start import starting_point

_FILES = ("weights.safetensors", "metrics.csv", "training.png", "config.yaml")


def train(
    scans: Source | Sequence[Source] = (),
    echo_times: EchoTimes = None,
    *,
    output: FilePath,
    rate: float | None = None,
    self_supervised: bool = False,
    mask: np.ndarray | FilePath | None = None,
    tissue_mask: np.ndarray | FilePath | None = None,
    start: FilePath | None = None,
    overrides: Sequence[str] = (),
    config_dir: FilePath | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **reading: Any,
) -> Path:
    """Fit the weights of the unrolled ADMM; returns the path of `weights.safetensors`.

    Args:
        scans: Fully sampled k-space arrays or scan files. With none, the simulator is used.
        echo_times: Seconds, for scans that do not bring their own.
        output: The folder for the weights, the log, the plot and the config.
        rate: The sampling rate to tune for.
        self_supervised: Tune from undersampled scans by holding out part of their k-space.
        mask: The sampling mask `([echo,] ky, kz)` to tune for, in place of drawn ones.
        tissue_mask: Where the error counts, shaped like the scan's maps; by default automatic.
        start: A weights file to start from. By default the shipped weights, if the model is theirs.
        overrides: Hydra overrides, such as "experiment=paper" or "trainer.steps=200".
        config_dir: A folder of further Hydra config groups.
        overwrite: Replace the results of an earlier run.
        quiet: Show no progress and no table.
        **reading: As in `reconstruct`.
    """
    sources = list(scans) if isinstance(scans, list | tuple) else [scans]
    implied = ["data=scans"] if sources else []
    if rate is not None:
        implied += [f"sampling.rate={rate}", *([] if sources else [f"data.rate=[{rate},{rate}]"])]
    overrides = [overrides] if isinstance(overrides, str) else overrides
    config = compose_config([*implied, *overrides], Path(config_dir) if config_dir else None)
    folder = Path(output)
    files = OutputFolder(folder, "training", _FILES, overwrite)
    torch.manual_seed(config["seed"])
    origin = starting_point(config, None if start is None else Path(start))
    model, config["model"] = origin.model, origin.config

    examples: Examples
    if sources:
        if "max_slices" not in config["data"]:
            raise InputError("data=simulator takes no scans; leave out one or the other")
        if self_supervised and mask is not None:
            reading["mask"], mask = mask, None
        elif mask is not None:
            mask = sampling_mask(mask, sources[0], echo_times, reading)  # type: ignore[arg-type]
        examples = ScanExamples(
            [open_scan(source, echo_times, **reading) for source in sources],  # type: ignore[arg-type]
            MaskDesign(**config["sampling"]),
            config["data"]["max_slices"],
            self_supervised,
            mask,
            _as_mask(tissue_mask),
            retained_signal_for(model),
        )
    elif (
        self_supervised
        or any(given is not None for given in (echo_times, mask, tissue_mask, *reading.values()))
        or "size" not in config["data"]
    ):
        raise InputError("these options need a scan to train on; name its file")
    else:
        examples = Simulator(**config["data"], retained_signal=retained_signal_for(model))

    quiet = quiet or not is_main_process()
    if not quiet:
        print(f"Training on {examples.description}.")
    settings = config if model.steered else _as_in_version_1(config)
    identity = [settings, examples.digest, self_supervised, checksum(model.state_dict())]
    partial, before = run_folder(folder / ".partial", identity), model.weights
    tuning = model.steered and origin.protocol is not None  # only trained weights have one
    module = fit(model, examples, config, partial / "last.ckpt", quiet, tuning)
    if is_main_process():
        with files.publish() as staging:
            seen = tuple(dict.fromkeys(origin.trained_on + examples.trained_on))
            tuned = TunedModel(model, origin.config, examples.protocol, seen)
            save_weights(staging / _FILES[0], tuned)
            write_log(staging / _FILES[1], module.rows)
            (staging / _FILES[2]).write_bytes(png(training_curves(module.rows, WEIGHT_NAMES)))
            (staging / _FILES[3]).write_text(OmegaConf.to_yaml(config))
        discard(partial)
    if not quiet:
        print(_summary(before, module))
    return folder / _FILES[0]


def _as_in_version_1(config: dict[str, Any]) -> dict[str, Any]:
    """Less the idle settings that came with steered models, so that older checkpoints are found."""
    older = copy.deepcopy(config)
    older.pop("upgrade", None)
    older["trainer"].pop("tuned_stages", None)
    if not older["loss"].get("bias"):
        older["loss"].pop("bias", None)
    return older


def _as_mask(given: np.ndarray | FilePath | None) -> np.ndarray | None:
    return None if given is None else given_array(given) != 0


def _summary(before: Weights, module: WeightFitting) -> str:
    after, first, best = asdict(module.model.weights), module.rows[0], module.best
    lines = [f"{'':18}{'before':>10}{'after':>10}"]
    lines += [f"{k:18}{v:10.3g}{after[k]:10.3g}" for k, v in asdict(before).items()]
    for key, name in (("val_loss", "validation loss"), ("val_error", "validation error")):
        if key in best:
            lines.append(f"{name:18}{first[key]:10.4f}{best[key]:10.4f}")
    kept = f"step {best['step']}" if best["step"] else "the start, as no step improved on them"
    return "\n".join([*lines, f"Kept the weights of {kept}."])
