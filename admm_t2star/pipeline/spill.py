"""The second pass over a scan: its sampled lines, compressed and sorted by slice."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from admm_t2star.data.scan import Scan
from admm_t2star.pipeline.read_ahead import read_ahead

_IN_MEMORY_BYTES = 32 * 2**20


class SliceStore:
    """Holds only acquired samples; beyond 32 MB, in a nameless file that no kill leaves behind.

    Args:
        scan: Read once, here.
        transforms: The slices to keep, each with its `(virtual coil, coil)` matrix.
        folder: Where the file goes; None means the system's place for temporary files.
    """

    def __init__(self, scan: Scan, transforms: Mapping[int, Tensor], folder: Path | None) -> None:
        where = None if folder is None else str(folder)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=where)  # noqa: SIM115
        self._pieces: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self._coils = {index: len(matrix) for index, matrix in transforms.items()}
        matrices = {index: matrix.T.to(torch.complex64) for index, matrix in transforms.items()}
        try:
            for block in read_ahead(scan) if transforms else ():
                positions_at = self._append(block.positions.astype(np.int64))
                for index, samples in enumerate(_by_slice(block.data), block.first_slice):
                    if index in transforms:
                        virtual = samples @ matrices[index]
                        piece = (len(samples), positions_at, self._append(virtual.numpy()))
                        self._pieces[index].append(piece)
        except BaseException:
            self.close()
            raise

    def read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat positions `(n,)` and samples `(n, virtual coil)`; repeated positions add up."""
        positions, samples = [], []
        for count, positions_at, samples_at in self._pieces[index]:
            positions.append(self._fetch(positions_at, count, np.int64))
            samples.append(self._fetch(samples_at, count * self._coils[index], np.complex64))
        return np.concatenate(positions), np.concatenate(samples).reshape(-1, self._coils[index])

    def close(self) -> None:
        self._file.close()

    def _append(self, array: np.ndarray) -> int:
        offset = self._file.tell()
        self._file.write(array.tobytes())
        return offset

    def _fetch(self, offset: int, count: int, dtype: type) -> np.ndarray:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(count * np.dtype(dtype).itemsize), dtype)


def _by_slice(data: np.ndarray) -> Tensor:
    """From `(n, coil, slice)` to `(slice, n, coil)`. As a matrix, torch transposes it in tiles."""
    matrix = torch.from_numpy(np.require(data, requirements=["C", "W"])).flatten(0, 1)
    return matrix.T.contiguous().unflatten(1, data.shape[:2])
