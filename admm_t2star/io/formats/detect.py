"""Tells formats apart by their content, and opens them."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import broken_library, damaged, reading
from admm_t2star.io.formats.bart import bart_pair, open_cfl
from admm_t2star.io.formats.lazy_array import ArrayFile
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions

_TWIX_TABLE = 10240


class Format(NamedTuple):
    """One kind of file. Its functions are named, not imported, since most libraries load slowly.

    Attributes:
        matches: Takes the first bytes of a file.
        arrays: "module.function" in this package, from a path to an `ArrayFile`.
        readouts: Another such function, from a path, the options and the findings to a `RawFile`,
            or to None if this file has no readouts.
    """

    matches: Callable[[bytes], bool]
    arrays: str | None = None
    readouts: str | None = None


def _is_hdf5(start: bytes) -> bool:
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def _is_nifti(start: bytes) -> bool:
    return start.startswith(b"\x1f\x8b") or b"n+1\0" in start[344:348] or b"n+2\0" in start[4:8]


def _is_twix(start: bytes) -> bool:
    has_table = int.from_bytes(start[16:24], "little") == _TWIX_TABLE
    return has_table or start.startswith((b"Config\0", b"Dicom\0", b"Meas"), 8)


_NIFTI = Format(_is_nifti, "nifti.open_nifti")
_FORMATS = (
    Format(lambda start: start.startswith(b"\x93NUMPY"), "numpy.open_npy"),
    Format(lambda start: start.startswith(b"PK"), "numpy.open_npz"),
    Format(lambda start: start.startswith(b"MATLAB") and _is_hdf5(start), "hdf5.open_mat73"),
    Format(lambda start: start.startswith(b"MATLAB"), "matlab.open_mat"),
    Format(_is_hdf5, "hdf5.open_hdf5", "ismrmrd.reader.read_ismrmrd"),
    _NIFTI,
    Format(_is_twix, readouts="twix.read_twix"),
)


def open_kspace(path: Path, options: ReadOptions, findings: Findings) -> RawFile | ArrayFile:
    if not bart_pair(path):
        kind = _format_of(path)
        if kind is _NIFTI:
            raise InputError(
                f"{path.name} is a NIfTI image or a gzip archive, not k-space; "
                "map images with `admm-t2star fit`, or unpack the archive"
            )
        if kind.readouts and (raw := _function(kind.readouts)(path, options, findings)):
            return raw
    return open_arrays(path)


def open_arrays(path: Path) -> ArrayFile:
    with reading(path):
        if pair := bart_pair(path):  # a .cfl file is bare numbers: only its name gives it away
            return open_cfl(*pair)
        if opener := _format_of(path).arrays:
            return _function(opener)(path)
    raise InputError(f"{path.name} is a scanner file; give an array file here")


def _format_of(path: Path) -> Format:
    with reading(path), path.open("rb") as file:
        start = file.read(2056)
    if not start:
        raise damaged(path, "it is empty")
    for kind in _FORMATS:
        if kind.matches(start):
            return kind
    raise InputError(
        f"{path.name} is in no known format; give ISMRMRD, Siemens twix, BART .cfl, MATLAB, "
        "HDF5, .npz or .npy"
    )


def _function(name: str) -> Callable:
    module, _, function = name.rpartition(".")
    try:
        return getattr(import_module(f"{__package__}.{module}"), function)
    except Exception as error:  # one built for another NumPy raises ValueError
        raise broken_library(error) from error
