"""The table of signal models. It loads no torch, so that `--help` can read it."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Row:
    """One choice of `--signal`.

    Attributes:
        location: The module in this package and the name of its `SignalMapping`.
        subject: What it fits, in a few words.
        flags: Its own flags with their argparse settings. `from_options` gets their values.
        bids_suffix: `bids` fits the scans with this suffix by this model, and no other scans.
    """

    location: str
    subject: str
    flags: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    bids_suffix: str = ""

    @property
    def mapping(self) -> Any:
        """The class, which is imported now."""
        return pkgutil.resolve_name(f"{__package__}.{self.location}")


_FAT_SPECTRUM = (
    "a table with a row for each fat peak: its shift from water in ppm, and its relative "
    "amplitude (default: six peaks)"
)
_SIGN = "1 if the phase grows with frequency, and -1 if it falls (default: from the data)"
_TEMPERATURE = "the temperature of a phantom or specimen in degrees Celsius (default 37)"
_T1 = {"type": float, "metavar": "SECONDS", "help": "the T1 that spin-echo assumes (default 1)"}

DEFAULT = "mono-exponential"
MODELS = {
    DEFAULT: Row("exponential:ExponentialMapping", "one exponential"),
    "water-fat": Row(
        "water_fat:WaterFatMapping",
        "water and fat",
        {
            "--fat-spectrum": {"type": Path, "metavar": "FILE", "help": _FAT_SPECTRUM},
            "--precession-sign": {"type": int, "choices": (1, -1), "help": _SIGN},
            "--temperature": {"type": float, "metavar": "CELSIUS", "help": _TEMPERATURE},
        },
    ),
    "spin-echo": Row("spin_echo:SpinEchoMapping", "spin echoes", {"--t1": _T1}, "MESE"),
}
