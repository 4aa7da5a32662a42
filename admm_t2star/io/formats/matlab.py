"""MATLAB files up to v7, which can only be read one whole variable at a time.

SciPy's reader is not used: it cannot list a file that holds a string or a table, and it takes the
type codes on trust, so that one wrong byte can end the process.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.lazy_array import ArrayFile, Stored, in_memory, stacked

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
# Element types; the last three are Unicode.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
# Array classes. The others are objects, strings among them, sparse arrays and functions.
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_IS_COMPLEX = 0x800
# Enough for a variable's class, size and name.
_OPENING = 1024

_Elements = Iterator[tuple[int, memoryview]]


def open_mat(path: Path) -> ArrayFile:
    """The arrays that hold numbers or characters; those of a struct as "struct/field"."""
    arrays: dict[str, Callable[[], Stored]] = {}
    start, size = _HEADER, path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[126:])
        if order is None:
            raise damaged(path, "its header is incomplete")
        while start < size:
            file.seek(start)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            if kind not in (_MATRIX, _COMPRESSED) or start + 8 + length > size:
                raise damaged(path, f"the variable at byte {start} is incomplete")
            load = partial(_variable, path, start + 8, length, kind == _COMPRESSED)
            category, _, shape, name = _opening(_elements(load(_OPENING), order), order)
            if category in (_CELL, _STRUCT):
                fields = _arrays(load(), order)
                arrays |= {name + key: partial(fields.__getitem__, key) for key in fields}
            elif name and 0 not in shape:
                arrays[name] = partial(_plain, load, order)
            start += 8 + length
    return ArrayFile(path, "MATLAB v5", arrays)


def _variable(
    path: Path, start: int, length: int, compressed: bool, most: int | None = None
) -> memoryview:
    """The content of a top-level matrix, or its first `most` bytes."""
    if length > limits.MAX_WHOLE_BYTES:
        raise InputError(f"a variable of {path.name} is over 2 GiB; save it with -v7.3")
    with path.open("rb") as file:
        file.seek(start)
        content = file.read(length if most is None else min(length, 64 * most))
    if not compressed:
        return memoryview(content)
    stream = zlib.decompressobj()
    content = stream.decompress(content, most or limits.MAX_WHOLE_BYTES + 8)
    if most is None and not stream.eof:
        raise damaged(path, "a compressed variable does not end")
    return memoryview(content)[8:]


def _elements(content: memoryview, order: str) -> _Elements:
    start = 0
    while start < len(content):
        kind, length = struct.unpack_from(f"{order}II", content, start)
        if short := kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, content[start + 4 : start + 4 + short]
            start += 8
        else:
            yield kind, content[start + 8 : start + 8 + length]
            start += 8 + length + -length % 8


def _numbers(elements: _Elements, order: str) -> np.ndarray:
    kind, content = next(elements, (0, None))
    if content is None or kind not in _TYPES:
        raise ValueError("a variable lacks its numbers")
    return np.frombuffer(content, order + _TYPES[kind])


def _opening(elements: _Elements, order: str) -> tuple[int, bool, tuple[int, ...], str]:
    """A matrix's class, whether it is complex, its shape and its name; no shape if unreadable."""
    flags = int(_numbers(elements, order)[0])
    if flags & 0xFF not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
        return flags & 0xFF, False, (0,), ""
    shape, name = tuple(_numbers(elements, order).tolist()), _numbers(elements, order).tobytes()
    return flags & 0xFF, bool(flags & _IS_COMPLEX), shape, name.decode("latin-1")


def _plain(load: Callable[[], memoryview], order: str) -> Stored:
    return _arrays(load(), order)[""]


def _arrays(content: memoryview, order: str) -> dict[str, Stored]:
    """What one matrix holds, by the rest of its name: "" for itself, "/field" for a field."""
    if not content:
        return {}
    elements = _elements(content, order)
    category, is_complex, shape, _ = _opening(elements, order)
    if 0 in shape:
        return {}
    if category == _CELL:
        return stacked([_arrays(item, order) for _, item in elements])
    if category == _STRUCT:
        width = int(_numbers(elements, order)[0])
        names = np.frombuffer(_numbers(elements, order), f"S{width}").tolist()
        items = [_arrays(item, order) for _, item in elements]
        return {
            f"/{name.decode('latin-1')}{key}": array
            for index, name in enumerate(names)
            for key, array in stacked(items[index :: len(names)]).items()
        }
    values = _numbers(elements, order)
    if category == _CHAR:
        return {"": in_memory(np.array("".join(map(chr, values.tolist()))))}
    if is_complex:
        real, values = values, np.empty(len(values), np.result_type(_NUMERIC[category], "c8"))
        values.real, values.imag = real, _numbers(elements, order)
    else:
        values = values.astype(_NUMERIC[category])  # whole numbers are stored in smaller types
    return {"": in_memory(values.reshape(shape, order="F"))}
