"""Tune the model's weights on your scans, or on simulated ones if none is given."""

import re
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from admm_t2star.cli.flags import Flags, add_mending, add_output, named
from admm_t2star.cli.reading import add_reading, reading_options
from admm_t2star.cli.signal import add_signal, signal_option
from admm_t2star.errors import ReconstructionWarning


def add_flags(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add(
        "items",
        nargs="*",
        default=[],
        metavar="SCAN|KEY=VALUE",
        help="k-space files, folders of them, and Hydra overrides such as trainer.steps=200",
    )
    add_output(parser, default=Path("outputs/train"))
    add.several("--val-scans", "SCAN", "the scans that validate (default: a quarter of subjects)")
    add.several("--test-scans", "SCAN", "scans on which the kept weights are scored at the end")
    add.number("--rate", "the sampled fraction of k-space to tune for (default 0.1)")
    add.switch("--self-supervised", "tune from undersampled scans alone")
    add_mending(add)
    add.path(
        "--tissue-mask",
        "the voxels that count in the loss (default: tissue, found from the signal)",
    )
    add.path("--weights", "start from these weights", dest="start")
    add.path("--config-dir", "a folder with Hydra config groups of your own", metavar="DIR")
    add(
        "-m",
        "--multirun",
        action="store_true",
        help="train once for each value of key=a,b,c, into DIR/0, DIR/1 and so on",
    )
    add.choice("--cfg", ["job"], "print the composed config, and do not train")
    add_signal(parser)
    add_reading(parser, mask="a sampling mask to tune for, in place of random ones")


def run(options: Namespace) -> int:
    from admm_t2star.training.cluster import Terminated, is_main_process, on_termination

    def terminate(*_: object) -> NoReturn:
        raise Terminated

    try:
        with on_termination(terminate), _warnings_as_lines():
            return _train(options)
    except Terminated:
        if not is_main_process():
            return 0  # on any other status, Lightning would kill the main process
        print(
            "admm-t2star: error: terminated before training was done, so there are no weights "
            "yet; the same command carries on from the last step",
            file=sys.stderr,
        )
        return 143


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Shows this package's warnings as the other verbs do."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if category is not ReconstructionWarning:
            return usual(message, category, *where)
        return print(f"admm-t2star: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="default", category=ReconstructionWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _train(options: Namespace) -> int:
    from omegaconf import OmegaConf

    from admm_t2star.pipeline.recon.partial import discard, run_folder
    from admm_t2star.training import api
    from admm_t2star.training.config import sweep

    sets = named(options, ("val_scans", "test_scans"))  # overrides may follow their scans too
    overrides = [x for each in (options.items, *sets.values()) for x in each if _is_override(x)]
    scans = [item for item in options.items if item not in overrides]
    runs = sweep(overrides) if "multirun" in options else [overrides]
    rate, config_dir = (getattr(options, name, None) for name in ("rate", "config_dir"))
    signal, reading = signal_option(options), reading_options(options)
    for_scans = {
        name: value for name, value in reading.items() if name not in ("echo_times", "mask")
    }
    implied = api.signal_overrides(signal, scans, reading.get("echo_times"), for_scans)
    # A bad setting in the last run of a sweep should not wait for all others to finish.
    configs = [api.job_config(bool(scans), rate, implied + each, config_dir) for each in runs]
    if "cfg" in options:
        print("---\n".join(map(OmegaConf.to_yaml, configs)), end="")
        return 0
    names = ("rate", "self_supervised", "mend", "tissue_mask", "start", "config_dir", "overwrite")
    arguments = named(options, names) | reading
    arguments |= {name: [x for x in each if x not in overrides] for name, each in sets.items()}
    if signal is not None:
        arguments["signal"] = signal
    if "multirun" not in options:
        _say(f"Wrote {api.train(scans, overrides=overrides, output=options.output, **arguments)}")
        return 0
    # The finished runs of this very sweep are noted, so that it carries on after an interruption.
    given = {name: str(x) for name, x in arguments.items() if name not in ("overwrite", "signal")}
    finished = run_folder(options.output / ".partial", [configs, scans, given])
    for number, each in enumerate(runs):
        _say(f"Run {number}: {' '.join(each)}")
        folder, note = options.output / str(number), finished / str(number)
        if note.exists() and (folder / "weights.safetensors").exists():
            _say(f"Kept {folder}, which is finished")
            continue
        _say(f"Wrote {api.train(scans, overrides=each, output=folder, **arguments)}")
        if api.is_main_process():
            finished.mkdir(parents=True, exist_ok=True)
            note.touch()
    if api.is_main_process():
        discard(finished)
    return 0


def _say(line: str) -> None:
    from admm_t2star.training.cluster import is_main_process

    if is_main_process():
        print(line, flush=True)


def _is_override(item: str) -> bool:
    return bool(re.match(r"~|\+{0,2}[\w./@]+=", item)) and not Path(item).exists()
