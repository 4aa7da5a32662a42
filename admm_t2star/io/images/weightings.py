"""The weightings of a multi-parameter protocol, which share one R2*."""

import re
from collections.abc import Sequence

import numpy as np

from admm_t2star.io.images.series import Series

_IN_NAME = re.compile(r"(?<![a-z])(pd|t1|mt)[_-]?w(?![a-z])")


def weighting_labels(scans: Sequence[Series]) -> list[str] | None:
    """A label for each series if all are weightings of one protocol, and otherwise None."""
    if len(scans) < 2:
        return None
    names = [series.first.bids_name for series in scans]
    if any(names):
        is_one_protocol = len({name and name.scan for name in names}) == 1
        found = [name.weighting if name else "" for name in names]
    else:
        is_one_protocol = all(_share_their_readout(series, scans[0]) for series in scans)
        found = list(map(_label, scans))
    return found if is_one_protocol and all(found) and len(set(found)) == len(found) else None


def _share_their_readout(one: Series, other: Series) -> bool:
    """An MT pulse takes time, so that weighting often ends a few echoes sooner."""
    count = min(len(one.times), len(other.times))
    mine, theirs = (sorted(series.times)[:count] for series in (one, other))
    return one.first.shares_grid(other.first) and np.allclose(mine, theirs, rtol=0.01)


def _label(series: Series) -> str:
    """From the name that the operator gave, or else from the flip angle and the MT state."""
    sidecar = series.first.sidecar
    if named := _IN_NAME.search(f"{series.first.stem} {series.description}".lower()):
        return f"{named[1].upper()}w"
    angle = sidecar.get("FlipAngle")
    if not isinstance(angle, int | float):
        return ""
    return f"flip{angle:g}".replace(".", "p") + "mton" * (sidecar.get("MTState") is True)
