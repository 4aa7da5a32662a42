"""The arrays in an HDF5 file: plain, fastMRI-style or MATLAB v7.3."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import h5py
import numpy as np

from admm_t2star.data import limits
from admm_t2star.io.faults import damaged, reading
from admm_t2star.io.formats.hdf5_checks import check_dataset, check_heaps, check_type
from admm_t2star.io.formats.lazy_array import ArrayFile, Box, Stored, in_memory, stacked

# Deflate reaches about 1030 to 1, so a data set that is smaller still was never written.
_BEST_COMPRESSION = 2000
_BOOKKEEPING = ("MATLAB_object_decode", "MATLAB_empty")


def open_mat73(path: Path) -> ArrayFile:
    return open_hdf5(path, matlab=True)


def open_hdf5(path: Path, *, matlab: bool = False) -> ArrayFile:
    arrays: dict[str, Callable[[], Stored]] = {}

    def register(name: str, item: Any) -> None:
        if name.startswith("#") or not _holds_values(item):
            return
        if matlab and h5py.check_ref_dtype(item.dtype):
            found = _referenced(path, item)
            arrays.update({name + key: partial(found.__getitem__, key) for key in found})
        else:
            arrays[name] = partial(_dataset, path, name, matlab)

    with h5py.File(path, "r") as file:
        file.visititems(register)
        for name in {"te", "TE", "traj_units", "format_version"} & file.attrs.keys():
            if (attribute := file.attrs.get_id(name)).dtype.hasobject:
                check_type(attribute.get_type(), path)
                check_heaps(path)
            arrays.setdefault(name, partial(in_memory, file.attrs[name]))
    return ArrayFile(path, "MATLAB v7.3" if matlab else "HDF5", arrays)


def _holds_values(item: Any) -> bool:
    """Whether an item is a data set that can be read as an array.

    Data in other files would escape the list of source files. MATLAB's objects, strings among
    them, and its empty arrays hold only bookkeeping.
    """
    is_local = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
    return is_local and not any(key in item.attrs for key in _BOOKKEEPING)


def _referenced(path: Path, cell: h5py.Dataset) -> dict[str, Stored]:
    """The plain arrays in a cell, or in one field of a struct array."""
    if cell.size > limits.MAX_MATRIX:
        return {}
    items = [cell.file[reference] if reference else None for reference in cell[()].ravel()]
    return stacked(
        [
            {"": _dataset(path, item.name, matlab=True)}
            if item is not None and _holds_values(item) and not item.dtype.hasobject
            else {}
            for item in items
        ]
    )


def _dataset(path: Path, name: str, matlab: bool) -> Stored:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        shape, dtype = dataset.shape, dataset.dtype
        if dataset.nbytes > max(
            limits.BLOCK_BYTES, _BEST_COMPRESSION * dataset.id.get_storage_size()
        ):
            raise damaged(path, f"{name!r} claims shape {shape} but holds almost no data")
        if dtype.hasobject:
            check_dataset(dataset.id, path)
            check_heaps(path)
        if matlab and dataset.attrs.get("MATLAB_class") in (b"char", "char"):
            return in_memory(np.array("".join(map(chr, dataset[()].ravel()))))
    parts = next((p for p in (("real", "imag"), ("re", "im")) if dtype.names == p), None)
    lock = Lock()  # HDF5 serves one thread at a time anyway

    def read(box: Box) -> np.ndarray:
        with lock, reading(path), h5py.File(path, "r") as file:
            values = np.asarray(file[name][box])
        if parts is None:
            return values
        joined = np.empty(values.shape, np.result_type(dtype[0], np.complex64))
        joined.real, joined.imag = values[parts[0]], values[parts[1]]
        return joined

    array = Stored(shape, np.result_type(dtype[0], np.complex64) if parts else dtype, read)
    return array.transposed() if matlab else array
