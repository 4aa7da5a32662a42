"""Tells formats apart by their content, and opens those that hold plain arrays."""

from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, reading
from admm_t2star.io.formats.bart import bart_pair, open_cfl
from admm_t2star.io.formats.lazy_array import ArrayFile
from admm_t2star.io.formats.numpy import open_npy, open_npz

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TWIX_TABLE = 10240


def detect_format(path: Path) -> str:
    """One of cfl, npy, npz, mat5, mat73, hdf5, nifti and twix."""
    if bart_pair(path):  # a .cfl file is bare numbers: only its header can be checked
        return "cfl"
    with reading(path), path.open("rb") as file:
        start = file.read(2056)
    if not start:
        raise damaged(path, "it is empty")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK"):
        return "npz"
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return "mat73" if start.startswith(b"MATLAB") else "hdf5"
    if start.startswith(b"MATLAB"):
        return "mat5"
    if start.startswith(b"\x1f\x8b") or b"n+1\0" in start[344:348] or b"n+2\0" in start[4:8]:
        return "nifti"
    has_table = int.from_bytes(start[16:24], "little") == _TWIX_TABLE
    if has_table or start.startswith((b"Config\0", b"Dicom\0", b"Meas"), 8):
        return "twix"
    raise InputError(
        f"{path.name} is in no known format; give ISMRMRD, Siemens twix, BART .cfl, MATLAB, "
        "HDF5, .npz or .npy"
    )


def open_arrays(path: Path) -> ArrayFile:
    kind = detect_format(path)
    with reading(path):
        if pair := bart_pair(path):
            return open_cfl(*pair)
        if kind in ("npy", "npz"):
            return open_npy(path) if kind == "npy" else open_npz(path)
        # These libraries are slow to import.
        if kind == "mat5":
            from admm_t2star.io.formats.matlab import open_mat

            return open_mat(path)
        if kind in ("hdf5", "mat73"):
            from admm_t2star.io.formats.hdf5 import open_hdf5

            return open_hdf5(path, matlab=kind == "mat73")
        if kind == "nifti":
            from admm_t2star.io.formats.nifti import open_nifti

            return open_nifti(path)
    raise InputError(f"{path.name} is a scanner file; give an array file here")
