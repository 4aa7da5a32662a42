"""Arrays that stay in their file and are read one box at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, reading

Box = tuple[slice, ...]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]

# Gaps up to a page are cheaper to read through than to seek over.
_SHORT_GAP = 4096
_LONGEST_SPAN = 2**22


@dataclass(frozen=True)
class Stored:
    """An array that is read on demand, with its axes in the order that its author saw.

    Attributes:
        read: Takes one `slice(start, stop)` per axis. Several threads may call it at once.
        column_major: The first axis is the fastest in the file.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    column_major: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> np.ndarray:
        if self.size * self.dtype.itemsize > limits.MAX_WHOLE_BYTES:
            raise InputError(f"an array of shape {self.shape} is too large here; check the file")
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def keeping(self, axes: Sequence[int]) -> "Stored":
        """The array with only these axes, which must ascend. Every other one is held at index 0."""

        def read(box: Box) -> np.ndarray:
            parts = dict(zip(axes, box, strict=True))
            values = self.read(tuple(parts.get(a, slice(0, 1)) for a in range(len(self.shape))))
            return values[tuple(slice(None) if a in parts else 0 for a in range(values.ndim))]

        return Stored(tuple(self.shape[a] for a in axes), self.dtype, read, self.column_major)

    def squeezed(self) -> "Stored":
        return self.keeping([axis for axis, size in enumerate(self.shape) if size != 1])

    def transposed(self) -> "Stored":
        return Stored(
            self.shape[::-1], self.dtype, lambda box: self.read(box[::-1]).T, not self.column_major
        )

    def boxes(self, whole: Sequence[int]) -> Iterator[Box]:
        """Cover the array with boxes of about a block that never cut the axes `whole`."""
        steps = list(self.shape)
        slowest_first = range(len(steps))[:: -1 if self.column_major else 1]
        for axis in slowest_first:
            if axis not in whole:
                layer = math.prod(steps) // steps[axis] * max(self.dtype.itemsize, 8)
                steps[axis] = min(max(limits.BLOCK_BYTES // layer, 1), steps[axis])
        pieces = (
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        )
        return product(*pieces)


@dataclass(frozen=True)
class ArrayFile:
    """The named arrays of one file. Each is opened only when it is asked for."""

    path: Path
    format: str
    arrays: dict[str, Callable[[], Stored]]

    def find(self, *names: str) -> str | None:
        by_lower = {name.lower(): name for name in self.arrays}
        return next((by_lower[name] for name in names if name in by_lower), None)

    def nested(self, *names: str) -> list[str]:
        """The fields of these names, in any struct or group."""
        return [name for name in self.arrays if name.rpartition("/")[2].lower() in names]

    def beside(self, name: str) -> "ArrayFile":
        """This file, with the other fields of the struct or group of `name` at its top level."""
        parent = name[: name.rfind("/") + 1]
        fields = {n.removeprefix(parent): a for n, a in self.arrays.items() if n.startswith(parent)}
        return replace(self, arrays=self.arrays | fields)

    def of_kind(self, kinds: str, names: Iterable[str]) -> list[str]:
        """The arrays among `names` that hold several numbers of one of these NumPy kinds."""
        found = []
        for name in names:
            with suppress(InputError):  # an unreadable array is no candidate
                array = self.get(name)
                found += [name] * (array.dtype.kind in kinds and array.size > 1)
        return found

    def get(self, name: str) -> Stored:
        if name not in self.arrays:
            raise InputError(f"{self.path.name} has no {name!r}; choose one of {self.listing()}")
        with reading(self.path):
            return self.arrays[name]()

    def listing(self) -> str:
        return ", ".join(repr(name) for name in list(self.arrays)[:12]) or "no arrays"

    def only(self, *preferred: str) -> Stored:
        """The array of one of these names, or else the file's single array."""
        names = [name] if (name := self.find(*preferred)) else self.nested(*preferred)
        if len(names := names or list(self.arrays)) > 1:
            names = self.of_kind("biufc", names)
        if len(names) != 1:
            raise InputError(
                f"{self.path.name} holds {self.listing()}; save the one that is meant "
                f"on its own or under the name {preferred[0]!r}"
            )
        return numeric(self.get(names[0]), self.path.name)


def numeric(array: Stored, what: str) -> Stored:
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{what} is empty or does not hold numbers; save a numeric array")
    return array


def in_memory(values: np.ndarray) -> Stored:
    array = np.asarray(values)
    return Stored(array.shape, array.dtype, lambda box: array[box], np.isfortran(array))


def stacked(items: Sequence[dict[str, Stored]]) -> dict[str, Stored]:
    """The arrays of the elements of a MATLAB cell or struct array, which may be one per echo.

    An array that every element has, in one shape, is stacked along a new last axis. Any other
    gets the number of its element, from 1, in its name.
    """
    if len(items) == 1:
        return items[0]
    arrays = {}
    for key in dict.fromkeys(key for item in items for key in item):
        parts = [item[key] for item in items if key in item]
        alike = all(p.shape == parts[0].shape and p.dtype.kind in "biufc" for p in parts)
        if alike and len(parts) == len(items):
            shape, dtype = (*parts[0].shape, len(parts)), np.result_type(*{p.dtype for p in parts})
            arrays[key] = Stored(shape, dtype, partial(_read_stack, parts), column_major=True)
        else:
            arrays |= {f"/{n}{key}": item[key] for n, item in enumerate(items, 1) if key in item}
    return arrays


def _read_stack(parts: list[Stored], box: Box) -> np.ndarray:
    return np.stack([part.read(box[:-1]) for part in parts[box[-1]]], -1)


def in_file(
    path: Path,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    opened: Opener | None = None,
) -> Stored:
    """A row-major array at `offset`. It is not mapped, as mapped pages count as memory."""
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]

    def read(box: Box) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in box], dtype)
        # Each read fetches the axes from `outer` on.
        for outer in range(out.ndim + 1):
            inner = list(zip(out.shape[outer:], strides[outer:], strict=True))
            span = dtype.itemsize + sum((size - 1) * stride for size, stride in inner)
            dense = span == math.prod(out.shape[outer:]) * dtype.itemsize
            if dense or (span <= _LONGEST_SPAN and strides[outer] <= _SHORT_GAP):
                break
        starts = np.array(offset + sum(p.start * s for p, s in zip(box, strides, strict=True)))
        for size, stride in zip(out.shape[:outer], strides, strict=False):
            starts = starts[..., None] + stride * np.arange(size)
        rows = out.reshape(starts.size, *out.shape[outer:])
        targets = out.reshape(starts.size, -1).view(np.uint8)
        scratch = np.empty(0 if dense else span, np.uint8)
        with reading(path), opened() if opened else path.open("rb") as file:
            for row, start in enumerate(starts.ravel().tolist()):
                read_exactly(file, start, targets[row] if dense else scratch, path)
                if not dense:
                    rows[row] = np.ndarray(rows.shape[1:], dtype, scratch, 0, strides[outer:])
        return out

    return Stored(shape, dtype, read)


def read_exactly(file: Any, start: int, target: np.ndarray, path: Path) -> None:
    file.seek(start)
    if file.readinto(target) != target.nbytes:
        raise damaged(path, "it ends before its data do")


def matching_order(
    shape: tuple[int, ...], sizes: dict[str, int], orders: Sequence[Sequence[str]]
) -> list[str] | None:
    """Tells the order of an array's axes from their sizes.

    Returns the first of `orders` that gives `shape`, with the axes of size 1 left out of both.
    """
    for order in orders:
        longer = [name for name in order if sizes.get(name, 1) > 1]
        if [sizes[name] for name in longer] == [size for size in shape if size != 1]:
            return longer
    return None
