"""Flags that several verbs share, and how their values are picked out."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

WEIGHTS = {
    "lambda1": ("--lambda1", "λ1, the weight of the prior on the echo images"),
    "lambda2": ("--lambda2", "λ2, the weight of wavelet sparsity on log S0"),
    "lambda3": ("--lambda3", "λ3, the weight of wavelet sparsity on R2*"),
    "lam": ("--lambda", "λ, the weight that ties the echoes to the signal model"),
    "rho": ("--rho", "ρ, the penalty parameter of ADMM"),
}
TE_HELP = "the echo times with a unit, such as 4,9,15ms, or a text, JSON or SEPIA file of them"


def add_output(parser: ArgumentParser, subject: bool = False, default: Path | None = None) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        default=default,
        required=default is None,
        help="the folder for the results" + (f" (default {default})" if default else ""),
    )
    add("--overwrite", action="store_true", default=False, help="replace earlier results")
    if subject:
        add(
            "--subject",
            metavar="LABEL",
            default=None,
            help="write the results as a BIDS derivative, under this subject label",
        )


def add_regions(parser: ArgumentParser, more_help: str = "") -> None:
    text = f"a NIfTI label image on the grid of the maps, for statistics by region{more_help}"
    parser.add_argument("--regions", type=Path, default=None, metavar="FILE", help=text)


def add_weights(add: Any, *names: str) -> None:
    for name in names:
        add(WEIGHTS[name][0], dest=name, type=float, metavar="X", help=WEIGHTS[name][1])


def named(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def given(options: Namespace, target: type) -> dict[str, Any]:
    """The flags that were given and that name a field of the dataclass `target`."""
    return named(options, (field.name for field in fields(target)))
