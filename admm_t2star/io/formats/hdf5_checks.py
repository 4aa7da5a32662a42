"""Finds the kinds of damage on which the HDF5 library would crash or loop for ever."""

import struct
from pathlib import Path
from typing import IO

from h5py import check_string_dtype, h5d, h5t

from admm_t2star.io.faults import damaged

_SIGNATURE = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")
# The next heap mostly follows at once, so the search begins with a short read.
_FIRST_WINDOW, _WINDOW = 2**10, 2**16


def check_dataset(stored: h5d.DatasetID, path: Path) -> None:
    """Refuses a bad type, or a text longer than the file, which the library would allocate."""
    check_type(stored.get_type(), path)
    if check_string_dtype(stored.dtype) and stored.dtype.hasobject and stored.get_offset():
        with path.open("rb") as file:
            file.seek(stored.get_offset())
            if int.from_bytes(file.read(4), "little") > path.stat().st_size:
                raise damaged(path, "a text claims to be longer than the file")


def check_type(stored: h5t.TypeID, path: Path) -> None:
    """Refuses a variable-length type that is neither a string nor a sequence."""
    if isinstance(stored, h5t.TypeCompoundID):
        for member in range(stored.get_nmembers()):
            check_type(stored.get_member_type(member), path)
    elif isinstance(stored, h5t.TypeVlenID) and stored.encode()[3] & 0xF:
        raise damaged(path, "it holds a type that does not exist")


def check_heaps(path: Path) -> None:
    """Walk the global heaps, where values of variable length lie, as the library would.

    It steps from each object to the next by its size, and does not notice a step of zero.
    """
    size, position, window = path.stat().st_size, 0, _FIRST_WINDOW
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            found = file.read(window + len(_SIGNATURE)).find(_SIGNATURE)
            if found < 0:
                position, window = position + window, min(4 * window, _WINDOW)
            else:
                position, window = _walk(file, position + found, size, path), _FIRST_WINDOW


def _walk(file: IO[bytes], start: int, size: int, path: Path) -> int:
    """Checks the objects of one heap, and returns where to look for the next."""
    file.seek(start + len(_SIGNATURE))
    end, position = start + int.from_bytes(file.read(8), "little"), start + _ENTRY.size
    while position + _ENTRY.size <= min(end, size):
        file.seek(position)
        index, length = _ENTRY.unpack(file.read(_ENTRY.size))
        # Object 0 is the free space, whose size includes its own entry.
        step = _ENTRY.size + length + -length % 8 if index else length
        if not 0 < step < 2**63:
            raise damaged(path, f"the heap at byte {start} is broken")
        position += step
    return position if end - _ENTRY.size < position <= end else start + _ENTRY.size
