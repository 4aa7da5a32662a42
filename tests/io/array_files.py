"""One k-space array in every array format."""

import h5py
import numpy as np
import scipy.io

from admm_t2star.io.options import ReadOptions
from tests.io import scans
from tests.io.scans import TE, write_cfl

SLICE = scans.kspace((13, 10), rate=0.4)
VOLUME = scans.kspace((7, 13, 10), rate=0.4)
FORMATS = ["npz", "zipped", "npy", "cfl", "mat5", "mat73", "h5"]


def _store_v73(file, name, value):
    """A dict is a struct, a list a cell, and a text a string object."""
    if isinstance(value, dict):
        for field, item in value.items():
            _store_v73(file, f"{name}/{field}", item)
    elif isinstance(value, list):
        names = [f"#refs#/{name.replace('/', '_')}{n}" for n in range(len(value))]
        for place, item in zip(names, value, strict=True):
            _store_v73(file, place, item)
        file[name] = np.array([[file[place].ref] for place in names], h5py.ref_dtype)
    elif isinstance(value, str):
        file[name] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file[name].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    else:
        values = np.atleast_2d(value).T
        if np.iscomplexobj(values):
            values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
        file[name] = values


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _store_v73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save(path, kind, kspace):
    """Write one format under a name that does not give it away; returns the options it needs."""
    names = "kx,ky,kz" if kspace.ndim == 5 else "ky,kz"
    spatial_first = np.moveaxis(kspace, (0, 1), (-1, -2))
    if kind == "cfl":
        shape = (*[1] * (5 - kspace.ndim), *spatial_first.shape[:-1], 1, len(kspace))
        write_cfl(path, spatial_first.reshape(shape))
        return ReadOptions(echo_times=TE)
    if kind == "mat73":
        save_v73(path, raw=spatial_first, te=TE)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["kspace"], file["te"] = kspace, TE
        return ReadOptions()
    else:
        with path.open("wb") as file:
            if kind == "mat5":
                scipy.io.savemat(file, {"raw": spatial_first, "TE": TE}, do_compression=True)
            elif kind == "npy":
                np.save(file, np.asfortranarray(spatial_first.astype(">c16")))
                return ReadOptions(echo_times=TE, axes=f"{names},coil,echo")
            else:
                (np.savez if kind == "npz" else np.savez_compressed)(file, kspace=kspace, te=TE)
                return ReadOptions()
    return ReadOptions(axes=f"{names},coil,echo")
