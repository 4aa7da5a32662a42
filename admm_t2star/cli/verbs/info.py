"""Show the matrix, coils, echoes and sampling that are read from a k-space file."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.reading import add_reading, reading_options


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a k-space file that `recon` can read")
    add_reading(parser)


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import describe_scan
    from admm_t2star.io.options import ReadOptions
    from admm_t2star.io.read import read_scan

    print(describe_scan(read_scan(options.input, ReadOptions(**reading_options(options)))))
    return 0
