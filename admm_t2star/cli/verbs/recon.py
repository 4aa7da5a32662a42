"""Reconstruct R2*, T2*, S0 and field maps from multi-echo k-space."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from admm_t2star.cli.fitting import add_dephasing
from admm_t2star.cli.flags import (
    METHODS,
    WEIGHTS,
    Flags,
    add_output,
    add_regions,
    add_solving,
    add_weights,
    given,
)
from admm_t2star.cli.reading import add_reading, reading_options
from admm_t2star.cli.signal import add_signal, signal_option
from admm_t2star.parallel.heap import keep_large_arrays_too, return_freed_memory


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, help="the k-space file: ISMRMRD, twix, .cfl, .mat, .h5, .npz or .npy"
    )
    add_output(parser, subject=True)
    add = Flags(parser)
    add.switch(
        "--echoes", "also write the magnitude and phase image of each echo", dest="keep_echoes"
    )
    add_dephasing(add)
    add_regions(parser)
    add = Flags(parser, "method")
    add.choice(
        "--method",
        (*METHODS, "reference"),
        "unrolled is the learned model, and the default; joint is the paper's ADMM; decoupled "
        "and model-based are its comparators; reference is a plain fit, and the default for a "
        "fully sampled scan",
    )
    add.path("--weights", "a weights file from `train` (default: the shipped weights)")
    add_weights(add, *WEIGHTS)
    add_solving(add)
    add.integer("--jobs", "the number of slices to solve at once (default: one per core)")
    add_signal(parser)
    add_reading(parser)


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar, report_run, show_missing_kernels
    from admm_t2star.data.findings import Findings
    from admm_t2star.io.images.label_image import read_labels
    from admm_t2star.io.options import ReadOptions
    from admm_t2star.io.read import read_scan
    from admm_t2star.pipeline.maps.files import RunOutput
    from admm_t2star.pipeline.recon.method import Settings, Stopping
    from admm_t2star.pipeline.recon.partial import discard
    from admm_t2star.pipeline.recon.run import outputs_of, run_scan
    from admm_t2star.solvers.weights import Weights

    chosen = given(options, Settings)
    chosen["signal"] = signal_option(options)
    settings = Settings(
        **chosen,
        overrides=given(options, Weights),
        stopping=Stopping(**given(options, Stopping)),
    )
    scan = read_scan(options.input, ReadOptions(**reading_options(options)))
    echoes = scan.echoes if settings.keep_echoes else 0
    findings = Findings(scan.findings)
    labels = options.regions and read_labels(
        options.regions, scan.written_shape, scan.geometry.affine, findings
    )
    scan = replace(scan, findings=tuple(findings))
    naming = (options.output, options.input, options.subject, options.overwrite)
    output = RunOutput(outputs_of(scan, settings), *naming, echoes, regions=labels)
    show_missing_kernels()
    keep_large_arrays_too()
    outcome = run_scan(scan, settings, output.work, SliceBar(), labels)
    return_freed_memory()
    provenance = outcome.maps.provenance | {"Sources": [options.input.name]}
    output.write(replace(outcome.maps, provenance=provenance), scan)
    if outcome.partial is not None:
        discard(outcome.partial)
    return report_run(outcome.maps, options.output, output)
