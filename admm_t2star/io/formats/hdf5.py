"""The arrays in an HDF5 file: plain, fastMRI-style or MATLAB v7.3."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from admm_t2star.data import limits
from admm_t2star.io.faults import damaged, reading
from admm_t2star.io.formats.lazy_array import ArrayFile, Box, Stored, in_memory

# Deflate reaches about 1030 to 1, so a data set that is smaller still was never written.
_BEST_COMPRESSION = 2000


def open_mat73(path: Path) -> ArrayFile:
    return open_hdf5(path, matlab=True)


def open_hdf5(path: Path, *, matlab: bool = False) -> ArrayFile:
    arrays: dict[str, Callable[[], Stored]] = {}

    def note(name: str, item: Any) -> None:
        # Data in other files would escape the list of source files.
        is_local = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if is_local and not name.startswith("#"):
            arrays[name] = partial(_dataset, path, name, matlab)

    with h5py.File(path, "r") as file:
        file.visititems(note)
        for name in {"te", "TE", "traj_units", "format_version"} & file.attrs.keys():
            arrays.setdefault(name, partial(in_memory, file.attrs[name]))
    return ArrayFile(path, "MATLAB v7.3" if matlab else "HDF5", arrays)


def _dataset(path: Path, name: str, matlab: bool) -> Stored:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        shape, dtype = dataset.shape, dataset.dtype
        if dataset.nbytes > max(
            limits.BLOCK_BYTES, _BEST_COMPRESSION * dataset.id.get_storage_size()
        ):
            raise damaged(path, f"{name!r} claims shape {shape} but holds almost no data")
        if dataset.attrs.get("MATLAB_class") == b"char":
            return in_memory(np.array("".join(map(chr, dataset[()].ravel()))))
    parts = next((p for p in (("real", "imag"), ("re", "im")) if dtype.names == p), None)

    def read(box: Box) -> np.ndarray:
        with reading(path), h5py.File(path, "r") as file:
            values = np.asarray(file[name][box])
        if parts is None:
            return values
        joined = np.empty(values.shape, np.result_type(dtype[0], np.complex64))
        joined.real, joined.imag = values[parts[0]], values[parts[1]]
        return joined

    array = Stored(shape, np.result_type(dtype[0], np.complex64) if parts else dtype, read)
    return array.transposed() if matlab else array
