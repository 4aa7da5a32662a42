"""Fit every multi-echo gradient-echo scan of a BIDS data set."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.fitting import add_fitting, fitting_options
from admm_t2star.cli.flags import Flags, add_regions
from admm_t2star.cli.reading import reading_options


def add_flags(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add("dataset", type=Path, help="the root of the BIDS data set")
    add("derivatives", type=Path, help="the output folder")
    add(
        "level",
        choices=("participant", "group"),
        help="participant fits the scans; group only writes the index and the tables again",
    )
    add(
        "--participant-label",
        "--participant_label",
        nargs="+",
        action="extend",
        default=None,
        metavar="LABEL",
        help="fit only these subjects",
    )
    add.text(
        "--series",
        "fit only scans whose file names contain this text, such as acq-qsm",
        default=None,
    )
    add.integer(
        "--jobs",
        "the number of scans to fit at once (default: one per core, up to 4)",
        default=None,
    )
    add.switch("--overwrite", "fit finished scans again", default=False)
    add_regions(parser, "; {sub}, {ses} and the like stand for each scan's labels")
    add_fitting(parser)


def run(options: Namespace) -> int:
    from admm_t2star.cli.study_display import ScanBar, report_study
    from admm_t2star.pipeline.study.run import run_study, summarise_study
    from admm_t2star.pipeline.study.scan import Request, ScanJob

    if options.level == "group":
        return report_study(summarise_study(options.derivatives), options.derivatives)
    times = reading_options(options).get("echo_times")
    request = Request(fitting_options(options), times, options.regions)
    job = ScanJob(options.derivatives, request, options.overwrite)
    chosen = options.participant_label, options.series
    records = run_study(options.dataset, job, *chosen, options.jobs, ScanBar())
    return report_study(records, options.derivatives)
