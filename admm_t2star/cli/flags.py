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
METHODS = ("unrolled", "joint", "decoupled", "model-based")


class Flags:
    """Adds flags to a verb, under the heading `title` of its help if there is one.

    Calling it is argparse's `add_argument`. Each method adds one common kind of flag with its help,
    and passes further settings on to argparse.
    """

    def __init__(self, parser: ArgumentParser, title: str | None = None) -> None:
        self._group = parser if title is None else parser.add_argument_group(title)

    def __call__(self, *names: str, **settings: Any) -> None:
        self._group.add_argument(*names, **settings)

    def text(self, flag: str, help: str, **settings: Any) -> None:
        self(flag, help=help, **settings)

    def integer(self, flag: str, help: str, **settings: Any) -> None:
        self(flag, type=int, metavar="N", help=help, **settings)

    def number(self, flag: str, help: str, **settings: Any) -> None:
        self(flag, type=float, help=help, **settings)

    def path(self, flag: str, help: str, metavar: str = "FILE", **settings: Any) -> None:
        self(flag, type=Path, metavar=metavar, help=help, **settings)

    def switch(self, flag: str, help: str, **settings: Any) -> None:
        self(flag, action="store_true", help=help, **settings)

    def choice(self, flag: str, choices: Iterable[object], help: str, **settings: Any) -> None:
        self(flag, choices=choices, help=help, **settings)

    def several(self, flag: str, metavar: str, help: str, **settings: Any) -> None:
        self(flag, nargs="+", action="extend", metavar=metavar, help=help, **settings)


def add_output(parser: ArgumentParser, subject: bool = False, default: Path | None = None) -> None:
    add = Flags(parser)
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        default=default,
        required=default is None,
        help="the folder for the results" + (f" (default {default})" if default else ""),
    )
    add.switch("--overwrite", "replace earlier results", default=False)
    if subject:
        add.text(
            "--subject",
            "write the results as a BIDS derivative, under this subject label",
            metavar="LABEL",
            default=None,
        )


def add_regions(parser: ArgumentParser, more_help: str = "") -> None:
    text = f"a NIfTI label image on the grid of the maps, for statistics by region{more_help}"
    parser.add_argument("--regions", type=Path, default=None, metavar="FILE", help=text)


def add_weights(add: Flags, *names: str) -> None:
    for name in names:
        add(WEIGHTS[name][0], dest=name, type=float, metavar="X", help=WEIGHTS[name][1])


def named(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def given(options: Namespace, target: type) -> dict[str, Any]:
    """The flags that were given and that name a field of the dataclass `target`."""
    return named(options, (field.name for field in fields(target)))


def add_mending(add: Flags) -> None:
    text = "leave spikes, clipping, empty readouts, breathing and drift as they are"
    add("--no-mend", dest="mend", action="store_false", help=text)


def add_solving(add: Flags) -> None:
    """The flags that say how slices are solved."""
    add.text(
        "--prior", "allow the weights file to import this class of yours", metavar="MODULE.CLASS"
    )
    add.number(
        "--tolerance",
        "the residual at which joint, decoupled and model-based stop (default 0.0002)",
    )
    add.integer("--max-iterations", "the iteration limit of those three methods (default 200)")
    add.number(
        "--crop",
        "leave out voxels whose ESPIRiT eigenvalue is below this; 0 keeps all (default 0.8)",
    )
    add.number(
        "--retained-signal",
        "the fraction of the signal's energy that coil compression keeps (default 0.998, or "
        "0.9995 for joint, decoupled and model-based)",
        metavar="F",
    )
    add_mending(add)
    add.text("--device", "where to compute: cpu (default), cuda or auto")
    add.text(
        "--scheduler", "solve the slices on the Dask cluster at this address", metavar="ADDRESS"
    )
