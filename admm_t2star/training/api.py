"""Training from start to finish: the one path behind train.py, the command line and Python."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.evaluation.cohort import scan_sources
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.tables import comma_separated
from admm_t2star.io.output.weights import TunedModel, checksum, save_weights
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.pipeline.models.mapping import GivenSignal, mapping_of
from admm_t2star.pipeline.recon.method import retained_signal_for, singular_value_cut_for
from admm_t2star.pipeline.recon.partial import discard, run_folder
from admm_t2star.report.figures import png, training_curves
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.solvers.weights import WEIGHT_NAMES, Weights
from admm_t2star.training.cluster import is_main_process, is_spare_task
from admm_t2star.training.config import compose_config, instantiate, released_settings
from admm_t2star.training.data import ExampleDataModule, Scans
from admm_t2star.training.fit import fit
from admm_t2star.training.module import ADMMLightningModule
from admm_t2star.training.optimisers import warmup_and_decay
from admm_t2star.training.records import Row, read_log, write_log
from admm_t2star.training.scans import ScanExamples
from admm_t2star.training.start import starting_point

_FILES = ("weights.safetensors", "metrics.csv", "training.png", "config.yaml")
_MASK_FILE, _TEST_FILE = "mask.npy", "test.csv"


def train(
    scans: Scans = (),
    echo_times: EchoTimes = None,
    *,
    output: FilePath,
    val_scans: Scans | None = None,
    test_scans: Scans | None = None,
    rate: float | None = None,
    self_supervised: bool = False,
    mend: bool = True,
    mask: np.ndarray | FilePath | None = None,
    tissue_mask: np.ndarray | FilePath | None = None,
    start: FilePath | None = None,
    signal: GivenSignal = None,
    overrides: Sequence[str] = (),
    config_dir: FilePath | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **reading: Any,
) -> Path:
    """Fit the weights of the unrolled ADMM; returns the path of `weights.safetensors`.

    Args:
        scans: Fully sampled k-space arrays, scan files or folders of them. With none, the
            simulator is used.
        echo_times: Seconds, for scans that do not bring their own.
        output: The folder for the weights, the log, the plot and the config.
        val_scans: The scans that validate; by default a quarter of the subjects of `scans`.
        test_scans: Scans on which the kept weights are scored at the end, into test.csv.
        rate: The sampling rate to tune for.
        self_supervised: Tune from undersampled scans by holding out part of their k-space.
        mend: Whether each scan's faults are mended first, as in `reconstruct`.
        mask: The sampling mask `([echo,] ky, kz)` to tune for, in place of drawn ones.
        tissue_mask: Where the error counts, shaped like the scan's maps; by default automatic.
        start: A weights file to start from. By default the shipped weights, if the model is theirs.
        signal: The signal model to tune for, such as `WaterFat(...)`. It amounts to an override of
            `model.signal`, by which the reference maps are fitted too.
        overrides: Hydra overrides, such as "experiment=paper" or "trainer.steps=200".
        config_dir: A folder of further Hydra config groups.
        overwrite: Replace the results of an earlier run.
        quiet: Show no progress and no table.
        **reading: As in `reconstruct`.
    """
    sources: list[Any] = list(scans) if isinstance(scans, list | tuple) else [scans]
    implied = signal_overrides(signal, sources, echo_times, reading)
    overrides = [*implied, *([overrides] if isinstance(overrides, str) else overrides)]
    config = job_config(bool(sources), rate, overrides, config_dir)
    if not sources and implied:  # the simulator takes its field strength from the signal model
        reading.pop("field_strength", None)
    folder = Path(output)
    if is_spare_task(config["trainer"]):
        print(
            "admm-t2star: note: this task trains nothing, as the job's first task does; to train "
            "in all, add +trainer.num_nodes=N and trainer.devices=TASKS_PER_NODE",
            file=sys.stderr,
        )
        return folder / _FILES[0]
    names = [*_FILES, _TEST_FILE, *[_MASK_FILE] * bool(config.get("sampler"))]
    files = OutputFolder(folder, "training", names, overwrite)
    torch.manual_seed(config["seed"])
    origin = starting_point(config, None if start is None else Path(start))
    model, config["model"] = origin.model, origin.config
    given = {"echo_times": echo_times, "mask": mask, "tissue_mask": tissue_mask, **reading}
    given |= {"val_scans": val_scans, "test_scans": test_scans}
    given = {name: value for name, value in given.items() if value is not None}
    given |= {"self_supervised": True} if self_supervised else {}
    given |= {} if mend else {"mend": False}
    data = _data(config, model, sources, given, folder)
    module = _module(config, origin)

    quiet, source, before = quiet or not is_main_process(), data.source, model.weights
    settings = released_settings(config, bool(model.coil_refinement))
    identity = [settings, source.digest, self_supervised, checksum(model.state_dict())]
    work = _work_folder(folder / ".partial", identity, source)
    if not quiet:
        print(f"Training on {source.description}.", flush=True)
    has_test = test_scans is not None and getattr(source, "test_size", 1) > 0
    best = fit(module, data, config, folder, work, quiet, has_test)
    if not is_main_process():
        return folder / _FILES[0]
    rows, protocol = read_log(work), source.protocol
    with files.publish() as staging:
        if module.sampler is not None:
            echoes, *shape = data.val_dataloader().dataset[0].problem.encoding.mask.shape[1:]
            np.save(staging / _MASK_FILE, module.sampler.draw(echoes, tuple(shape)))  # type: ignore[operator]
            rates = {"sampling rate": [config["sampling"]["rate"]] * 2}
            protocol = replace(protocol, ranges=protocol.ranges | rates)
        seen = tuple(dict.fromkeys(origin.trained_on + source.trained_on))
        save_weights(staging / _FILES[0], TunedModel(model, protocol, seen))
        write_log(staging / _FILES[1], rows)
        (staging / _FILES[2]).write_bytes(png(training_curves(rows, WEIGHT_NAMES)))
        (staging / _FILES[3]).write_text(OmegaConf.to_yaml(config))
        if tested := {name: x for name, x in sorted(best.items()) if name.startswith("test_")}:
            (staging / _TEST_FILE).write_text(comma_separated([tested]))
    discard(work)
    if not quiet and best:
        print(_summary(before, model.weights, rows[0], best))
    return folder / _FILES[0]


def job_config(
    on_scans: bool, rate: float | None, overrides: Sequence[str], config_dir: FilePath | None
) -> dict[str, Any]:
    """The composed config of a run with these arguments of `train`."""
    implied = ["data=scans"] if on_scans else []
    if rate is not None:
        implied += [f"sampling.rate={rate}", *([] if on_scans else [f"data.rate=[{rate},{rate}]"])]
    overrides = [overrides] if isinstance(overrides, str) else overrides
    return compose_config([*implied, *overrides], Path(config_dir) if config_dir else None)


def _work_folder(parent: Path, identity: list[Any], source: object) -> Path:
    """Where the checkpoint goes. A run on scans that release f028101 began keeps its validation."""
    released = run_folder(parent, identity)
    if not isinstance(source, ScanExamples):
        return released
    if not (released / "last.ckpt").exists():
        return run_folder(parent, identity, 2)
    if source.as_released():
        (findings := Findings()).warn(
            "earlier-validation",
            "this run carries on from an earlier release, whose validation mixed subjects or did "
            "not see the centre of k-space, and so may keep poor weights",
            f"check them with `evaluate`, or delete {parent} to start afresh",
        )
        warnings.warn(str(findings[0]), ReconstructionWarning, stacklevel=3)
    return released


def _data(
    config: dict[str, Any],
    model: UnrolledADMM,
    sources: list[Any],
    given: dict[str, Any],
    output: Path,
) -> ExampleDataModule:
    settings, trainer = config["data"], config["trainer"]
    if sources and "size" in settings:
        raise InputError("data=simulator takes no scans; leave out one or the other")
    if not sources and (given or "max_slices" in settings):
        raise InputError("these options need a scan to train on; name its file")
    if sources:
        # A learned mask does the undersampling itself.
        rate = {"rate": 1.0} if config.get("sampler") else {}
        given = given | {"scans": sources, "sampling": config["sampling"] | rate}
    elif config.get("sampler"):
        raise InputError("a learned mask belongs to a protocol; name fully sampled scans of it")
    # An epoch is the steps between two validations.
    batches = trainer["validate_every"] * trainer.get("accumulate_grad_batches", 1)
    kind = "admm_t2star.ScanDataModule" if sources else "admm_t2star.SimulatorDataModule"
    shared = {
        "seed": config["seed"],
        "batches": batches,
        "retained_signal": retained_signal_for(model),
    }
    if settings.get("_target_", kind) == kind:  # a user's own data bring their own references
        given = given | {"signal": model.signal}
        if sources:  # the system's temporary folder may be small, or in memory
            scratch = next(path for path in (output, *output.parents) if path.is_dir())
            given |= {"singular_value_cut": singular_value_cut_for(model)}
            given |= {"scratch": scratch} if os.access(scratch, os.W_OK) else {}
    return instantiate({"_target_": kind} | shared | settings, **given)


def _module(config: dict[str, Any], origin: TunedModel) -> ADMMLightningModule:
    options, model = config["trainer"], origin.model
    sampler = instantiate(config["sampler"]) if config.get("sampler") else None
    # Only an adaptive model that has been trained can be tuned through its last stages alone.
    is_tuning = model.coil_refinement is not None and origin.protocol is not None and not sampler
    module = ADMMLightningModule(
        model,
        instantiate({"_target_": "admm_t2star.MapLoss"} | config["loss"]),
        instantiate(config["optimizer"] | {"_partial_": True}),
        partial(warmup_and_decay, warmup=options["warmup"]),
        sampler,
        exact_gradients=options["phase_gradient"],
        checkpointing=options["checkpointing"],
        tuned_stages=options.get("tuned_stages", 0) if is_tuning else 0,
    )
    for pattern in options["frozen"]:
        matches = [value for name, value in module.named_parameters() if pattern in name]
        if not matches:
            raise InputError(f"trainer.frozen names {pattern!r}, which no parameter has")
        for parameter in matches:
            parameter.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError("trainer.frozen leaves nothing to train; free a parameter")
    return module


def _summary(before: Weights, after: Weights, first: Row, best: dict[str, Any]) -> str:
    lines = [f"{'':18}{'before':>10}{'after':>10}"]
    lines += [f"{k:18}{v:10.3g}{getattr(after, k):10.3g}" for k, v in asdict(before).items()]
    for key, name in (("val_loss", "validation loss"), ("val_error", "validation error")):
        if key in best and key in first:
            lines.append(f"{name:18}{first[key]:10.4f}{best[key]:10.4f}")
    kept = f"step {best['step']}" if best["step"] else "the start, as no step improved on them"
    lines.append(f"Kept the weights of {kept}.")
    if tested := [f"{k[5:]} {x:.4f}" for k, x in sorted(best.items()) if k.startswith("test_")]:
        lines.append(f"On the test scans: {', '.join(tested)}.")
    return "\n".join(lines)


def signal_overrides(
    signal: GivenSignal, scans: Sequence[Source], echo_times: EchoTimes, reading: dict[str, Any]
) -> list[str]:
    """The Hydra override of `model.signal` that a signal model amounts to; none for None.

    The arguments are those of `train`. A model that needs an imaging frequency takes it from the
    `field_strength` in `reading`, or else from the first scan.
    """

    def frequency() -> float:
        tesla = reading.get("field_strength")
        if not scans or tesla is not None:
            return imaging_frequency(tesla)
        stated = open_scan(scan_sources(scans)[0], echo_times, **reading).frequency
        return imaging_frequency(frequency=stated)

    if signal is None:
        return []
    config = mapping_of(signal).config(frequency)
    return [f"+model.signal={{{', '.join(f'{key}: {x}' for key, x in config.items())}}}"]
