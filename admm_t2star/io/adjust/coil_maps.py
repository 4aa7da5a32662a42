"""Coil maps that the user supplies, read a few slices at a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import finite_samples
from admm_t2star.io.formats.bart import BART, MAP_SETS
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.formats.lazy_array import Stored, matching_order, numeric

_CANONICAL = ("slice", "coil", "y", "z")


def with_maps_file(scan: Scan, path: Path, findings: Findings, like: Sequence[str] = ()) -> Scan:
    file = open_arrays(path)
    maps = file.only("maps", "sens", "smaps", "csm")
    if file.format != BART:
        return with_maps(scan, maps, like)
    if maps.shape[MAP_SETS] > 1:
        found = f"{file.path.name} holds {maps.shape[MAP_SETS]} sets of maps; the first is used"
        findings.warn("several-map-sets", found)
    written = _written_axes(scan)
    like = ["y", "z", "coil", "slice"] if maps.shape[13] > 1 else [*written, "coil"]
    return with_maps(scan, maps.keeping([a for a in range(len(maps.shape)) if a != MAP_SETS]), like)


def with_maps(scan: Scan, maps: Stored, like: Sequence[str] = ()) -> Scan:
    """Attach maps whose axes are in the order `like`, or else have the coils first or last."""
    maps = numeric(maps, "the array of coil maps").squeezed()
    sizes = dict(zip(_CANONICAL, (scan.slices, scan.coils, *scan.matrix), strict=True))
    written = _written_axes(scan)
    orders = [["coil", *written], [*written, "coil"]]
    order = matching_order(maps.shape, sizes, [like, *orders] if like else orders)
    if order is None:
        wanted = tuple(sizes[name] for name in orders[0] if sizes[name] > 1)
        raise InputError(
            f"the coil maps have shape {maps.shape} but the scan needs {wanted}, with the coils "
            "first or last; give maps of the acquired matrix"
        )
    group = max(1, 2 * limits.BLOCK_BYTES * scan.slices // (8 * maps.size))

    @lru_cache(maxsize=1)
    def read_group(first: int) -> np.ndarray:
        parts = {name: slice(0, size) for name, size in sizes.items()}
        parts["slice"] = slice(first, min(first + group, scan.slices))
        values = maps.read(tuple(parts[name] for name in order))
        values = values.transpose([order.index(name) for name in _CANONICAL if name in order])
        # Maps that were made by a division are NaN outside the object.
        values = np.where(np.isnan(values), 0, values)
        return finite_samples(values, "the coil maps").reshape(-1, scan.coils, *scan.matrix)

    if group >= scan.slices and not read_group(0).any():
        raise InputError("the coil maps are all zero; leave them out to have them estimated")
    return replace(scan, maps=lambda index: read_group(index - index % group)[index % group].copy())


def _written_axes(scan: Scan) -> list[str]:
    return [("slice", "y", "z")[axis] for axis in scan.geometry.axes]
