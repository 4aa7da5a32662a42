"""The parser of all verbs. Options that are not given are absent, so no default is repeated."""

import argparse
import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from admm_t2star._version import __version__
from admm_t2star.cli import verbs
from admm_t2star.errors import InputError
from admm_t2star.kernels.instruction_set import KERNELS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working whenever a later release adds a flag.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    """The whole command line, from which the manual's reference is generated."""
    return _parsers()[0]


def _parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="admm-t2star",
        description="T2* and R2* maps from multi-echo MRI, undersampled or not.",
        epilog="To try it, run `admm-t2star demo -o demo`. Each command has its own --help.",
    )
    parser.add_argument(
        "--version", action="version", version=f"{__version__} (kernels: {KERNELS})"
    )
    parsers = parser.add_subparsers(dest="verb", required=True)
    for found in pkgutil.iter_modules(verbs.__path__):
        verb = importlib.import_module(f"{verbs.__name__}.{found.name}")
        own = parsers.add_parser(found.name, help=verb.__doc__, description=verb.__doc__)
        own.set_defaults(run=verb.run)
        verb.add_flags(own)
    return parser, parsers.choices


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser, by_verb = _parsers()
    if arguments and arguments[0] in by_verb:
        # Lets files and overrides stand on either side of the flags.
        return by_verb[arguments[0]].parse_intermixed_args(arguments[1:])
    return parser.parse_args(arguments)
