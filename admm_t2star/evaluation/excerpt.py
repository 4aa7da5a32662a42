"""A few slices of a large scan, read from its file once."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from admm_t2star.data.scan import Block, Scan


@contextmanager
def excerpt(scan: Scan, slices: Sequence[int], folder: Path | None) -> Iterator[Scan]:
    """The scan with all other slices empty. The samples wait in a nameless file in `folder`."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield _copied(scan, slices, file)


def _copied(scan: Scan, slices: Sequence[int], file: IO[bytes]) -> Scan:
    pieces = []
    for block in scan.blocks():
        for index in slices:
            if 0 <= (offset := index - block.first_slice) < block.data.shape[2]:
                pieces.append((index, file.tell(), len(block.positions)))
                file.write(block.positions.astype(np.int64).tobytes())
                file.write(block.data[..., offset].astype(np.complex64).tobytes())

    def fetch(count: int, dtype: type) -> np.ndarray:
        return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype).copy()

    def blocks() -> Iterator[Block]:
        for index, start, count in pieces:
            file.seek(start)
            positions, data = fetch(count, np.int64), fetch(count * scan.coils, np.complex64)
            yield Block(index, positions, data.reshape(count, scan.coils, 1))

    return replace(scan, blocks=blocks)
