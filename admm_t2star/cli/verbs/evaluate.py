"""Undersample fully sampled scans, and measure the error of their maps."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from admm_t2star.cli.flags import METHODS, Flags, add_output, add_solving, named
from admm_t2star.cli.reading import add_reading, reading_options
from admm_t2star.cli.signal import add_signal, signal_option
from admm_t2star.data.findings import messages
from admm_t2star.errors import InputError, ReconstructionWarning

_PASSED_ON = (
    *("output", "overwrite", "seed", "tissue_mask", "labels", "slices", "prior", "mend"),
    *("tolerance", "max_iterations", "crop", "retained_signal", "device", "scheduler", "jobs"),
)


def add_flags(parser: ArgumentParser) -> None:
    text = "fully sampled scans that `recon` can read, or folders of them"
    parser.add_argument("input", type=Path, nargs="+", help=text)
    add_output(parser)
    add = Flags(parser, "what to try (each takes a list)")
    add.several("--rate", "F", "the fractions of k-space to keep (default 0.1,0.2)")
    add.several(
        "--sampling",
        "KIND",
        "the kinds of mask: uniform density (default), variable density, or lines for 2D",
    )
    add.integer("--seed", "the random seed of the masks (default 0)")
    add.several("--mask", "FILE", "sampling masks of your own", dest="masks")
    add.several("--method", "NAME", f"the methods: {', '.join(METHODS)} (default: the first)")
    add.several("--weights", "FILE", "weights files from `train`, or the word shipped (default)")
    add = Flags(parser, "where to score")
    add.path("--tissue-mask", "the voxels to score (default: tissue, found from the signal)")
    add.path("--labels", "a label image, to compare the mean R2* of each region")
    add.integer("--slices", "try at most this many slices of a volume (default 8)")
    add_solving(add := Flags(parser, "reconstruction, as in recon"))
    add.integer("--jobs", "the number of slices to solve at once (default: one per core)")
    add_signal(parser)
    add_reading(parser, mask=None)


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SOME_FAILED, SliceBar
    from admm_t2star.data.evaluation import Evaluation
    from admm_t2star.evaluation.api import REPORT, SUMMARY, TRIALS, evaluate
    from admm_t2star.report import evaluation_page as page

    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        evaluation = evaluate(
            options.input if len(options.input) > 1 else options.input[0],
            rate=[_fraction(text) for text in _listed(options, "rate")],
            sampling=_listed(options, "sampling"),
            mask=_listed(options, "masks"),
            method=_listed(options, "method"),
            weights=_listed(options, "weights"),
            signal=signal_option(options),
            progress=SliceBar(),
            **named(options, _PASSED_ON),
            **reading_options(options),
        )
    if isinstance(evaluation, Evaluation):
        _show(page.all_warnings(evaluation), *page.score_table(evaluation))
        print(page.noise_statement(evaluation))
        scans, failed, written = [evaluation], False, [TRIALS]
    else:
        _show(evaluation.warnings, *page.summary_table(evaluation))
        scans, failed = list(evaluation.scans.values()), bool(evaluation.failed)
        written = [TRIALS, SUMMARY]
    for note in (note for scan in scans for note in messages(scan.findings, "note")):
        print(f"admm-t2star: note: {note}", file=sys.stderr)
    tables = ", ".join(str(options.output / name) for name in written)
    print(f"Wrote {tables} and {options.output / REPORT}")
    failed |= any(trial.failed_slices for scan in scans for trial in scan.trials)
    return SOME_FAILED if failed else 0


def _show(warned: Sequence[str], header: list[str], rows: list[list[str]]) -> None:
    for message in warned:
        print(f"admm-t2star: warning: {message}", file=sys.stderr)
    first, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    for name, *cells in (header, *rows):
        print("   ".join([name.ljust(first), *map(str.rjust, cells, widths)]))


def _listed(options: Namespace, name: str) -> list[str]:
    """The values of a flag, parted at commas unless those are in a file's name."""
    values = getattr(options, name, [])
    parts = (part for v in values for part in ([v] if Path(v).exists() else v.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _fraction(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise InputError(f"cannot read --rate {text}; give fractions, such as 0.1,0.2") from None
