"""The flags that describe a simulated scan, and those of its masks, which `design` shares."""

import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from admm_t2star.cli.flags import Flags, given
from admm_t2star.errors import InputError

if TYPE_CHECKING:
    from admm_t2star.simulation.scan import Simulation


def add_phantom(parser: ArgumentParser, size: str) -> None:
    add = Flags(parser)
    add.text("--size", size)
    add.number("--rate", "the fraction of k-space to sample (default 0.1)")
    add.integer("--coils", "the number of receive coils (default 16)")
    add.integer("--seed", "the random seed of the head, coils, masks and noise (default 0)")


def add_mask_flags(add: Flags) -> None:
    add.choice(
        "--pattern",
        ("complementary", "independent", "fixed"),
        "how the echoes' masks relate (default: complementary); fixed is one mask for all",
    )
    add.integer("--calibration", "the side of the fully sampled centre of k-space (default 24)")


def simulation_of(options: Namespace) -> "Simulation":
    from admm_t2star.io.text.echo_times import parse_echo_times
    from admm_t2star.simulation.phantom import PROTOCOLS
    from admm_t2star.simulation.scan import Simulation

    values = given(options, Simulation)
    for name in ("rate", "d_min", "pattern", "variable_density"):
        if "lines" in values and name in values:
            flag = name.replace("_", "-")
            raise InputError(f"--lines sets the whole mask, so --{flag} does not apply; give one")
    if "size" in options:
        if not re.fullmatch(r"\d{1,4}([x,]\d{1,4}){0,2}", options.size):
            raise InputError(f"cannot read --size {options.size}; write 256x256 or 320x320x280")
        sizes = tuple(map(int, re.split("[x,]", options.size)))
        values["shape"] = sizes * 2 if len(sizes) == 1 else sizes
    if "te" in options:
        values["echo_times"] = sorted(parse_echo_times(options.te))
    elif "protocol" in options:
        values["echo_times"] = PROTOCOLS[options.protocol].tolist()
    return Simulation(**values)
