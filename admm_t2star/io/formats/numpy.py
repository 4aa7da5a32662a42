"""NumPy's .npy and .npz, read in place and never unpickled."""

import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Lock
from typing import IO

import numpy as np
from isal.isal_zlib import crc32

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.lazy_array import ArrayFile, Opener, Stored, in_file, read_exactly

_PIECE = 2**19


def open_npy(path: Path) -> ArrayFile:
    return ArrayFile(path, "NumPy .npy", {"": partial(_npy, path, 0, path.stat().st_size)})


def open_npz(path: Path) -> ArrayFile:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    arrays: dict[str, Callable[[], Stored]] = {
        member.filename.removesuffix(".npy"): partial(_member, path, member) for member in members
    }
    return ArrayFile(path, "NumPy .npz", arrays)


def _npy(path: Path, start: int, length: int, opened: Opener | None = None) -> Stored:
    with opened() if opened else path.open("rb") as file:
        file.seek(start)
        shape, column_major, dtype = _header(file, path, length)
        offset = file.tell()
    if column_major:
        return in_file(path, offset, shape[::-1], dtype, opened).transposed()
    return in_file(path, offset, shape, dtype, opened)


def _header(file: IO[bytes], path: Path, length: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    start, npy = file.tell(), np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    parse = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, column_major, dtype = parse(file)
    if dtype.hasobject:
        raise InputError(
            f"{path.name} holds pickled Python objects, which are never loaded; "
            "save plain numeric arrays"
        )
    if (
        min(shape, default=0) < 0
        or file.tell() - start + math.prod(shape) * dtype.itemsize > length
    ):
        raise damaged(path, f"it is too short for an array of shape {shape}")
    return shape, column_major, dtype


def _member(path: Path, member: zipfile.ZipInfo) -> Stored:
    if member.compress_type != zipfile.ZIP_STORED:
        return _npy(path, 0, member.file_size, _unpacked(path, member))
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        array = _npy(path, start, member.file_size)
        checksum, buffer = 0, np.empty(_PIECE, np.uint8)
        for done in range(0, member.file_size, _PIECE):
            piece = buffer[: member.file_size - done]
            read_exactly(file, start + done, piece, path)
            checksum = crc32(piece.data, checksum)
    if checksum != member.CRC:
        raise damaged(path, f"the checksum of {member.filename} is wrong")
    return array


def _unpacked(path: Path, member: zipfile.ZipInfo) -> Opener:
    """A compressed stream cannot be read out of order, so it goes to a temporary file once."""
    spool, lock = tempfile.SpooledTemporaryFile(2 * limits.BLOCK_BYTES), Lock()  # noqa: SIM115

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with lock:
            yield spool

    weakref.finalize(opened, spool.close)
    with zipfile.ZipFile(path) as archive, archive.open(member) as source:
        _header(source, path, member.file_size)
        if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
            raise InputError(
                f"{path.name} unpacks to {member.file_size / 1e9:.1f} GB, more than the temporary "
                "folder has free; point TMPDIR at a larger disk"
            )
        source.seek(0)
        shutil.copyfileobj(source, spool, _PIECE)
    return opened
