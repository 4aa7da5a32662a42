"""BART's .cfl/.hdr pairs."""

import math
import re
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.lazy_array import ArrayFile, Stored, in_file
from admm_t2star.io.text.files import read_text

BART = "BART .cfl"
MAP_SETS = 4

_CARTESIAN = {0: "kx", 1: "ky", 2: "kz", 3: "coil", 5: "echo", 13: "slice"}
_NON_CARTESIAN = {1: "sample", 2: "spoke", 3: "coil", 5: "echo", 13: "slice"}


def bart_pair(path: Path) -> tuple[Path, Path] | None:
    """The header and data files that `path` names, with or without an extension."""
    if path.suffix in (".cfl", ".hdr"):
        return path.with_suffix(".hdr"), path.with_suffix(".cfl")
    header, data = Path(f"{path}.hdr"), Path(f"{path}.cfl")
    return (header, data) if not path.is_file() and (header.exists() or data.exists()) else None


def open_cfl(header: Path, data: Path) -> ArrayFile:
    found = re.search(r"^#\s*Dimensions\s*?[\r\n]+([\d \t]+)\r?$", read_text(header), re.MULTILINE)
    if not found:
        raise damaged(header, "it has no '# Dimensions' section")
    shape = tuple(int(size) for size in found[1].split())
    shape += (1,) * (16 - len(shape))
    if 8 * math.prod(shape) != data.stat().st_size:
        raise damaged(
            data, f"{data.stat().st_size} bytes where its header claims {8 * math.prod(shape)}"
        )
    array = in_file(data, 0, shape[::-1], np.dtype("<c8"))
    return ArrayFile(data, BART, {"": array.transposed})


def bart_axes(kspace: Stored, *, cartesian: bool) -> str:
    """The names of the dimensions that are longer than 1."""
    names = _CARTESIAN if cartesian else _NON_CARTESIAN
    used = [dimension for dimension, size in enumerate(kspace.shape) if size > 1]
    for dimension in used:
        if dimension not in names:
            raise InputError(
                f"BART dimension {dimension} has size {kspace.shape[dimension]}, but coils belong "
                "in 3, echoes in 5 and slices in 13; name the dimensions above size 1 with --axes"
            )
    return ",".join(names[dimension] for dimension in used)
