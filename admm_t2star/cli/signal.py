"""The flags that choose the signal model, from the table of models."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from admm_t2star.cli.flags import named
from admm_t2star.errors import InputError
from admm_t2star.pipeline.models.table import MODELS

if TYPE_CHECKING:
    from admm_t2star.pipeline.models.mapping import SignalMapping


def add_signal(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("signal model").add_argument
    choices = "; ".join(f"{name} is for {row.subject}" for name, row in MODELS.items())
    default = "default: the first, or the model in a weights file"
    add("--signal", choices=MODELS, help=f"{choices} ({default})")
    for row in MODELS.values():
        for flag, settings in row.flags.items():
            add(flag, **settings)


def add_field_strength(add: Any) -> None:
    add(
        "--field-strength",
        metavar="B0",
        help="the main field, such as 3T, or the Larmor frequency, such as 123.2MHz",
    )


def signal_option(options: Namespace) -> "SignalMapping | None":
    """The model that the flags choose; None leaves the choice to the weights."""
    mapping = None
    for name, row in MODELS.items():
        given = named(options, (flag[2:].replace("-", "_") for flag in row.flags))
        if getattr(options, "signal", None) == name:
            mapping = row.mapping.from_options(**given)
        elif given:
            flag = min(given).replace("_", "-")
            raise InputError(f"--{flag} is for {row.subject}; add --signal {name}")
    return mapping
