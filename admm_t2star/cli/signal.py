"""The flags that choose the signal model."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from admm_t2star.errors import InputError

if TYPE_CHECKING:
    from admm_t2star.pipeline.models.choice import GivenSignal
    from admm_t2star.pipeline.models.water_fat_maps import WaterFatOptions

EXPONENTIAL, WATER_FAT = "mono-exponential", "water-fat"


def add_signal(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("signal model").add_argument
    add(
        "--signal",
        choices=(EXPONENTIAL, WATER_FAT),
        help="water-fat also maps the fat fraction, and corrects R2* for fat (default: one "
        "exponential, or the model in a weights file)",
    )
    add(
        "--fat-spectrum",
        type=Path,
        metavar="FILE",
        help="a table with a row for each fat peak: its shift from water in ppm, and its relative "
        "amplitude (default: six peaks)",
    )
    add(
        "--precession-sign",
        type=int,
        choices=(1, -1),
        help="1 if the phase grows with frequency, and -1 if it falls (default: from the data)",
    )


def add_field_strength(add: Any) -> None:
    add(
        "--field-strength",
        metavar="B0",
        help="the main field, such as 3T, or the Larmor frequency, such as 123.2MHz",
    )


def signal_option(options: Namespace) -> "GivenSignal":
    """None leaves the choice to the weights."""
    from admm_t2star.solvers.signals.mono_exponential import MonoExponential

    is_exponential = getattr(options, "signal", None) == EXPONENTIAL
    return water_fat_options(options) or (MonoExponential() if is_exponential else None)


def water_fat_options(options: Namespace) -> "WaterFatOptions | None":
    """None unless water and fat are asked for."""
    from admm_t2star.io.text.fat_spectrum import read_spectrum
    from admm_t2star.pipeline.models.water_fat_maps import WaterFatOptions

    if getattr(options, "signal", None) != WATER_FAT:
        for name in ("fat_spectrum", "precession_sign"):
            if name in options:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is for water and fat; add --signal {WATER_FAT}")
        return None
    sign = getattr(options, "precession_sign", None)
    if "fat_spectrum" in options:
        return WaterFatOptions(read_spectrum(options.fat_spectrum), sign)
    return WaterFatOptions(sign=sign)
