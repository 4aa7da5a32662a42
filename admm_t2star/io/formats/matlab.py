"""MATLAB files up to v7, which can only be read one whole variable at a time."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import scipy.io

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.formats.lazy_array import ArrayFile, Stored, in_memory


def open_mat(path: Path) -> ArrayFile:
    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    arrays: dict[str, Callable[[], Stored]] = {
        name: partial(_variable, path, name, shape, kind) for name, shape, kind in variables
    }
    return ArrayFile(path, "MATLAB v5", arrays)


def _variable(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Stored:
    if kind in ("struct", "cell", "object", "sparse", "function", "opaque"):
        raise InputError(f"{name!r} in {path.name} is a MATLAB {kind}; save it as a plain array")
    limits.check_size(
        "values in one MATLAB variable", math.prod(shape), limits.MAX_WHOLE_BYTES // 8
    )
    with path.open("rb") as file:
        return in_memory(scipy.io.loadmat(file, variable_names=[name])[name])
