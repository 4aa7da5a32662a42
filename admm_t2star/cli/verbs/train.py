"""Tune the weights on fully sampled scans, or on the simulator."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.flags import add_output, named
from admm_t2star.cli.reading import add_reading, reading_options


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("items", nargs="*", default=[], metavar="SCAN|KEY=VALUE", help="files and Hydra overrides")
    add_output(parser, default=Path("outputs/train"))
    add("--rate", type=float, help="sampling rate to tune for (default 0.1)")
    add("--self-supervised", action="store_true", help="tune from undersampled scans alone")
    add("--tissue-mask", type=Path, metavar="FILE", help="where the error counts (default: found)")
    add("--weights", dest="start", type=Path, metavar="FILE", help="start from these weights")
    add("--config-dir", type=Path, metavar="DIR", help="further Hydra config groups")
    add_reading(parser, mask="sampling mask to tune for, in place of drawn ones")


def run(options: Namespace) -> int:
    from admm_t2star.training import api

    overrides = [item for item in options.items if _is_override(item)]
    names = ("rate", "self_supervised", "tissue_mask", "start", "config_dir", "output", "overwrite")
    path = api.train(
        [item for item in options.items if item not in overrides],
        overrides=overrides,
        **named(options, names),
        **reading_options(options),
    )
    if api.is_main_process():
        print(f"Wrote {path}")
    return 0


def _is_override(item: str) -> bool:
    return bool(re.match(r"~|\+{0,2}[\w./@]+=", item)) and not Path(item).exists()
