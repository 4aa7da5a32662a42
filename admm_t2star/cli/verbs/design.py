"""Design the sampling of a 3D scan, and write its Pulseq sequence."""

import re
import sys
from argparse import ArgumentParser, Namespace

from admm_t2star.cli.flags import TE_HELP, Flags, add_output, given
from admm_t2star.cli.phantom import add_mask_flags
from admm_t2star.errors import InputError


def add_flags(parser: ArgumentParser) -> None:
    add_output(parser)
    add = Flags(parser, "protocol")
    add.text(
        "--size", "the matrix as readout, lines and partitions, such as 320x320x280", required=True
    )
    add.text(
        "--voxel-size", "the voxel size in mm, along the same axes", required=True, metavar="X,Y,Z"
    )
    add.text("--te", TE_HELP, required=True)
    add.text("--tr", "the repetition time with a unit, such as 41ms (default: the shortest)")
    add = Flags(parser, "sampling")
    add.number("--rate", "the fraction of k-space to sample (default 0.1)")
    add.choice(
        "--density",
        ("variable", "uniform"),
        "the sampling density (default: variable); uniform is the paper's Poisson disk",
    )
    add_mask_flags(add)
    add.integer("--seed", "the random seed of the masks (default 0)")
    add = Flags(parser, "sequence")
    add.choice(
        "--readout",
        ("monopolar", "bipolar"),
        "the polarity of the readout gradients (default: monopolar)",
    )
    add.choice("--excitation", ("slab", "non-selective"), "the kind of RF pulse (default: slab)")
    add.number("--flip-angle", "the flip angle (default 15)", metavar="DEGREES")
    add.number("--bandwidth", "the receiver bandwidth per pixel (default 320)", metavar="HZ")
    add.integer("--oversampling", "the readout oversampling (default 2)")
    add.number(
        "--max-gradient",
        "the limit on the vector sum of the gradients, in mT/m (default 24)",
        metavar="X",
    )
    add.number(
        "--max-slew",
        "the limit on the vector sum of the slew rates, in T/m/s (default 100)",
        metavar="X",
    )
    add.integer(
        "--dummies",
        "the number of dummy TRs, to reach the steady state (default: as many as take 3 s)",
    )
    add.choice("--pulseq-version", ("1.5", "1.4"), "the version of the file format (default 1.5)")
    add = Flags(parser, "scanner")
    add.choice(
        "--interpreter",
        ("siemens", "ge"),
        "the Pulseq interpreter that will play the file (default: siemens)",
    )
    add.text(
        "--gradient-raster",
        "the gradients' time step (default: 10us for siemens, 4us for ge)",
        metavar="TIME",
    )
    add.text(
        "--rf-raster",
        "the RF pulse's time step (default: 1us for siemens, 2us for ge)",
        metavar="TIME",
    )
    add.text(
        "--adc-raster",
        "the receiver's time step (default: 0.1us for siemens, 2us for ge)",
        metavar="TIME",
    )


def run(options: Namespace) -> int:
    from admm_t2star.io.text.echo_times import parse_echo_times
    from admm_t2star.pipeline.design import FILES, design
    from admm_t2star.report.design_page import UNTESTED, made_for, scan_time
    from admm_t2star.sequence.prescription import Prescription

    values = given(options, Prescription)
    values["size"] = _numbers(options.size, int, "--size", "320x320x280")
    values["voxel_size"] = _numbers(options.voxel_size, float, "--voxel-size", "0.7,0.7,0.7")
    values["echo_times"] = parse_echo_times(options.te)
    if "tr" in options:
        values["repetition_time"] = _seconds(options.tr, "--tr", "41ms")
    for name in {"gradient_raster", "rf_raster", "adc_raster"} & values.keys():
        values[name] = _seconds(values[name], f"--{name.replace('_', '-')}", "2us")
    planned = design(output=options.output, overwrite=options.overwrite, **values)
    for message in planned.warnings:
        print(f"admm-t2star: warning: {message}", file=sys.stderr)
    print(scan_time(planned))
    print(f"Wrote {', '.join(FILES)} to {options.output}")
    print(made_for(planned))
    print(UNTESTED)
    return 0


def _numbers(text: str, kind: type, flag: str, example: str) -> list[float]:
    try:
        return [kind(word) for word in re.split("[x×,]", text.lower().removesuffix("mm"))]
    except ValueError:
        raise InputError(f"cannot read {flag} {text}; write it like {example}") from None


def _seconds(text: str, flag: str, example: str) -> float:
    from admm_t2star.io.text.echo_time_lists import PER_SECOND, plain

    per_second = PER_SECOND | {"ns": 1e9}  # no echo time is that short, but a receiver's raster is
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(\w+)", plain(text).strip())
    if not match or match[2] not in per_second:
        raise InputError(
            f"cannot read {flag} {text}; give one time with its unit, such as {example}"
        )
    return float(match[1]) * (1 / per_second[match[2]])  # rounds as earlier releases did
