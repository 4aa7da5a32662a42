"""The table of output maps, which the writers, the sidecars, the region table and the report read.

To add a map, give it a row here, list its suffix in the `outputs` of its signal model, and put it
into the `images` of each `SliceResult` under the row's name.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from admm_t2star.data.maps import Maps

# A name with one of these prefixes is a key of the dictionary that `Maps` has under this attribute.
PARAMETER, WEIGHTING = "parameter:", "weighting:"
GROUPS = {PARAMETER: "parameters", WEIGHTING: "s0_by_weighting"}


@dataclass(frozen=True)
class OutputMap:
    """One row of the table.

    Attributes:
        suffix: The end of the file's name.
        name: The attribute of `Maps` that holds the map, or a prefix in `GROUPS` and a key.
        units: As the sidecar states them.
        kind: What sort of quantity it is, which decides how the report draws it (report/panels.py).
            A "signal" is in the units of the input. A "mask" has no statistics by region.
        title: Its caption in the report; empty to leave it out.
        description: For the sidecar. {rate} stands for the signal model's rate, such as R2*.
        in_bids: Whether BIDS has this suffix under anat/. Other files are listed in .bidsignore.
    """

    suffix: str
    name: str
    units: str
    kind: str
    title: str = ""
    description: str = ""
    in_bids: bool = False

    def volume(self, maps: Maps) -> Any:
        """This map's array, or None if `maps` lack it."""
        prefix, key = split_name(self.name)
        return getattr(maps, GROUPS[prefix]).get(key) if prefix else getattr(maps, key)


TABLE = (
    OutputMap("R2starmap", "r2star", "1/s", "rate", "R2*", in_bids=True),
    OutputMap("T2starmap", "t2star", "s", "time", "T2*", in_bids=True),
    OutputMap("R2map", "r2star", "1/s", "rate", "R2", in_bids=True),
    OutputMap("T2map", "parameter:t2", "s", "time", "T2", in_bids=True),
    OutputMap("S0map", "s0", "arbitrary", "signal", "S0", in_bids=True),
    OutputMap("fieldmap", "field_hz", "Hz", "field", "Field"),
    OutputMap(
        "uncertainty",
        "uncertainty",
        "1/s",
        "interval",
        "Uncertainty",
        "Half-width of a 90% interval for {rate}",
    ),
    OutputMap("residual", "residual", "arbitrary", "residual", "Fit residual"),
    OutputMap(
        "FFmap",
        "fat_fraction",
        "percent",
        "fraction",
        "Fat fraction",
        "Fat fraction, F / (W + F), not corrected for T1",
    ),
    OutputMap(
        "FFuncertainty",
        "fat_fraction_uncertainty",
        "percent",
        "interval",
        "Uncertainty of the fat fraction",
        "Half-width of a 90% interval for the fat fraction",
    ),
    OutputMap("water", "water", "arbitrary", "signal", "Water", "The signal of water at TE = 0"),
    OutputMap("fat", "fat", "arbitrary", "signal", "Fat", "The signal of fat at TE = 0"),
    OutputMap("angle", "parameter:refocusing_angle", "degree", "other", "Refocusing angle"),
    OutputMap("desc-support_mask", "support", "arbitrary", "mask", in_bids=True),
    OutputMap("desc-tissue_mask", "tissue", "arbitrary", "mask", in_bids=True),
    OutputMap(
        "desc-ambiguous_mask", "ambiguous", "arbitrary", "mask", "May be swapped", in_bids=True
    ),
)
_OF_EVERY_MODEL = ("S0map", "uncertainty", "residual", "desc-support_mask", "desc-tissue_mask")


@dataclass(frozen=True)
class ModelOutputs:
    """What is written for one signal model. The defaults are those of one exponential.

    Attributes:
        suffixes: The rows of `TABLE` that it has, beside those that every model has.
        model: The model's name in a sentence.
        omitted: What its uncertainty leaves out beside motion, to end a sentence with.
        echo_suffix: The BIDS suffix of its echo images.
    """

    suffixes: tuple[str, ...] = ("R2starmap", "T2starmap", "fieldmap")
    model: str = "an exponential decay"
    omitted: str = "fat and any decay that is not exponential"
    echo_suffix: str = "MEGRE"

    @property
    def rows(self) -> list[OutputMap]:
        """The model's rows of `TABLE`, in its order."""
        return [row for row in TABLE if row.suffix in (*self.suffixes, *_OF_EVERY_MODEL)]

    @property
    def rate(self) -> str:
        """The name of the rate of decay, such as R2*."""
        return next(row.title for row in self.rows if row.kind == "rate")

    def rows_of(self, maps: Maps) -> Iterator[OutputMap]:
        """The rows that `maps` have, with one for each weighting and each parameter without one."""
        for row in self.rows:
            # A map that is derived on demand is always there, and too large to compute for this.
            if isinstance(getattr(Maps, row.name, None), property) or row.volume(maps) is not None:
                yield row
            for label in maps.s0_by_weighting if row.name == "s0" else ():
                yield OutputMap(f"desc-{label}_S0map", WEIGHTING + label, "arbitrary", "signal")
        labels, listed = [], {row.name for row in self.rows}
        for name in (name for name in maps.parameters if PARAMETER + name not in listed):
            # A BIDS label has only letters and digits, so two names may need a number to differ.
            label = re.sub("[^A-Za-z0-9]", "", name) or "map"
            labels.append(label.lower())
            label += "" if labels.count(labels[-1]) == 1 else f"{len(labels)}"
            yield OutputMap(f"desc-{label}_parameter", PARAMETER + name, "arbitrary", "other", name)


def split_name(name: str) -> tuple[str, str]:
    """The prefix of a map's name, or "" if it has none, and the rest."""
    prefix = next(filter(name.startswith, GROUPS), "")
    return prefix, name.removeprefix(prefix)


def with_volumes(maps: Maps, volumes: Mapping[str, Any]) -> Maps:
    """The maps with these volumes in place of theirs, each under its `OutputMap.name`."""
    for name, volume in volumes.items():
        prefix, key = split_name(name)
        group = GROUPS.get(prefix)
        changed = {group: getattr(maps, group) | {key: volume}} if group else {key: volume}
        maps = replace(maps, **changed)
    return maps


def kind_of(name: str) -> str:
    """The `OutputMap.kind` of one of a slice's images."""
    if name == "echoes" or name.startswith(WEIGHTING):
        return "signal"
    return next((row.kind for row in TABLE if row.name == name), "other")
