"""Fit maps to echo images that are already reconstructed, as NIfTI or DICOM."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from admm_t2star.cli.fitting import add_fitting, fitting_options
from admm_t2star.cli.flags import Flags, add_output, add_regions
from admm_t2star.cli.reading import reading_options
from admm_t2star.errors import InputError


def add_flags(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add(
        "inputs",
        nargs="+",
        type=Path,
        help="the images: NIfTI, DICOM or PAR/REC files, their folder, or a zip or tar archive",
    )
    add_output(parser, subject=True)
    add.text(
        "--series", "which scan to fit: its series number, or text in its file names", default=None
    )
    add_regions(parser)
    add.path(
        "--tissue-mask",
        "a NIfTI mask of the voxels to fit; the maps are 0 elsewhere (default: all)",
        default=None,
    )
    add.integer(
        "--jobs", "the number of slices to fit at once (default: one per core)", default=None
    )
    add_fitting(parser)


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar, report_run
    from admm_t2star.data.findings import Findings
    from admm_t2star.io.images.inputs import read_inputs
    from admm_t2star.pipeline.fit.run import fit_images
    from admm_t2star.pipeline.maps.files import RunOutput

    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs is {options.jobs}; give 1 or more, or leave it out")
    fit, times = fitting_options(options), reading_options(options).get("echo_times")
    images, source = read_inputs(
        options.inputs, times, options.series, options.subject, fit.field_strength
    )
    findings = Findings(images.findings)
    labels = images.read_labels(options.regions, findings)
    mask = images.read_labels(options.tissue_mask, findings)
    mask = None if mask is None else mask != 0
    images = replace(images, findings=tuple(findings))
    naming = (options.output, source, options.subject, options.overwrite)
    output = RunOutput(fit.mapping.outputs, *naming, None, regions=labels)
    maps = fit_images(images, fit, SliceBar(), labels=labels, mask=mask, jobs=options.jobs)
    output.write(maps, None, space=images.space)
    return report_run(maps, options.output, output)
