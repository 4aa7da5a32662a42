"""Flags that several verbs share, and how their values are picked out."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

WEIGHTS = {
    "lambda1": ("--lambda1", "λ1, sparsity of the echoes"),
    "lambda2": ("--lambda2", "λ2, sparsity of log S0"),
    "lambda3": ("--lambda3", "λ3, sparsity of R2*"),
    "lam": ("--lambda", "λ, weight of the decay model"),
    "rho": ("--rho", "ρ, the ADMM penalty"),
}
TE_HELP = "echo times with a unit, such as 4,9,15ms; or a list, table, JSON or SEPIA file"


def add_output(parser: ArgumentParser, subject: bool = False, default: Path | None = None) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", default=default, required=default is None)
    add("--overwrite", action="store_true", default=False, help="replace earlier results")
    if subject:
        add("--subject", metavar="LABEL", default=None, help="lay out a BIDS derivative")


def add_regions(parser: ArgumentParser, more_help: str = "") -> None:
    text = (
        f"a NIfTI label image on the grid of the maps, for a table of their statistics{more_help}"
    )
    parser.add_argument("--regions", type=Path, default=None, metavar="FILE", help=text)


def add_weights(add: Any, *names: str) -> None:
    for name in names:
        add(WEIGHTS[name][0], dest=name, type=float, metavar="X", help=WEIGHTS[name][1])


def named(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def given(options: Namespace, target: type) -> dict[str, Any]:
    """The flags that were given and that name a field of the dataclass `target`."""
    return named(options, (field.name for field in fields(target)))
