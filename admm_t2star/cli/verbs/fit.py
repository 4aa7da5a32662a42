"""Fit maps to NIfTI echoes that are already reconstructed."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.flags import TE_HELP, add_output, add_weights, given
from admm_t2star.cli.reading import reading_options


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, help="a 4D file, or dcm2niix's files or folder"
    )
    add_output(parser, subject=True)
    parser.add_argument("--te", help=TE_HELP)
    add = parser.add_argument
    add("--series", default=None, help="which scan: its number, or a piece of its files' names")
    add(
        "--noise-floor",
        type=float,
        default=None,
        metavar="X",
        help="the mean magnitude of air, or 0 for no floor (default: estimated)",
    )
    add_weights(add, "lambda2", "lambda3")


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar, report_run
    from admm_t2star.io.images.read import read_echo_images
    from admm_t2star.pipeline.image_fit import fit_images
    from admm_t2star.pipeline.output import RunOutput
    from admm_t2star.solvers.admm import Weights

    weights = Weights(**given(options, Weights))
    times = reading_options(options).get("echo_times")
    images = read_echo_images(options.inputs, times, options.series)
    output = RunOutput(options.output, options.inputs[0], options.subject, options.overwrite, None)
    maps = fit_images(images, weights, SliceBar(), options.noise_floor)
    output.write(maps, None, space=images.space)
    return report_run(maps, options.output, output)
