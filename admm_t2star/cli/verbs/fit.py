"""Fit maps to echo images that are already reconstructed, as NIfTI or DICOM."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.fitting import add_fitting, fitting_options
from admm_t2star.cli.flags import Flags, add_output, add_regions
from admm_t2star.cli.process import unwinding_on_termination
from admm_t2star.cli.reading import reading_options


def add_flags(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add(
        "inputs",
        nargs="+",
        type=Path,
        help="the images: a 4D NIfTI file, one file per echo, or a NIfTI or DICOM folder",
    )
    add_output(parser, subject=True)
    add.text(
        "--series", "which scan to fit: its series number, or text in its file names", default=None
    )
    add_regions(parser)
    add_fitting(parser)


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar, report_run
    from admm_t2star.io.images.inputs import read_inputs
    from admm_t2star.pipeline.fit.run import fit_images
    from admm_t2star.pipeline.maps.files import RunOutput

    fit, times = fitting_options(options), reading_options(options).get("echo_times")
    with unwinding_on_termination():  # so that no converted DICOM is left behind
        images, source = read_inputs(options.inputs, times, options.series, options.subject)
    labels = images.read_labels(options.regions)
    naming = (options.output, source, options.subject, options.overwrite)
    output = RunOutput(fit.mapping.outputs, *naming, None, regions=labels)
    maps = fit_images(images, fit, SliceBar())
    output.write(maps, None, space=images.space)
    return report_run(maps, options.output, output)
