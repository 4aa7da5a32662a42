"""The second pass over a scan: its sampled lines, compressed and sorted by slice."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.data import limits
from admm_t2star.data.blocks import Pass, joined, parts_of
from admm_t2star.data.scan import Scan
from admm_t2star.parallel.processes import ProcessPool, can_fork
from admm_t2star.parallel.read_ahead import read_ahead
from admm_t2star.pipeline.recon.digests import block_digest, combined_digest

_IN_MEMORY_BYTES = 32 * 2**20
# With fewer blocks to read, a process costs more than it saves.
_BLOCKS_PER_PROCESS = 2


@dataclass(frozen=True)
class _Contents:
    """What one temporary file holds.

    Attributes:
        pieces: By slice, the count of some samples, and the offsets of their positions and values.
        digests: The hashes of the blocks that were read.
    """

    pieces: dict[int, list[tuple[int, int, int]]] = field(default_factory=lambda: defaultdict(list))
    digests: list[bytes] = field(default_factory=list)


class SliceStore:
    """Holds only acquired samples; beyond 32 MB, in nameless files that no kill leaves behind.

    Args:
        scan: It is read once, when the store is made.
        transforms: The slices to keep, each with its `(virtual coil, coil)` matrix.
        folder: Where the files go; None means the system's place for temporary files.
        processes: How many processes may share the reading. Each fills a file of its own.
    """

    def __init__(
        self, scan: Scan, transforms: Mapping[int, Tensor], folder: Path | None, processes: int = 1
    ) -> None:
        self._scan = scan
        self._matrices = {index: each.T.to(torch.complex64) for index, each in transforms.items()}
        parts = parts_of(scan.blocks)
        blocks = 8 * int(scan.mask.sum()) * scan.coils * scan.slices // limits.BLOCK_BYTES
        count = max(min(processes * can_fork(), len(parts), blocks // _BLOCKS_PER_PROCESS), 1)
        shares = [
            parts[len(parts) * n // count : len(parts) * (n + 1) // count] for n in range(count)
        ]
        where = None if folder is None else str(folder)
        self._files = [tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=where) for _ in shares]  # noqa: SIM115
        try:
            self._contents = self._fill(shares)
        except BaseException:
            self.close()
            raise

    @property
    def digest(self) -> str:
        """A hash that changes with any sample of the scan, but not with the number of processes."""
        return combined_digest(self._scan, chain(*(each.digests for each in self._contents)))

    def read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat positions `(n,)` and samples `(n, virtual coil)`; repeated positions add up."""
        total = sum(count for each in self._contents for count, _, _ in each.pieces[index])
        positions, start = np.empty(total, np.int64), 0
        samples = np.empty((total, self._matrices[index].shape[1]), np.complex64)
        for file, contents in zip(self._files, self._contents, strict=True):
            for count, positions_at, samples_at in contents.pieces[index]:
                _fetch(file, positions_at, positions[start : start + count])
                _fetch(file, samples_at, samples[start : start + count])
                start += count
        return positions, samples

    def centre(self, index: int, grid: tuple[int, int], coils: int) -> Tensor:
        """`(echo, coil, *grid)`: the centre of a Cartesian slice's k-space, in its first coils."""
        positions, samples = self.read(index)
        echo, *places = np.unravel_index(positions, self._scan.mask.shape)
        sizes = zip(places, self._scan.matrix, grid, strict=True)
        y, z = (at - whole // 2 + part // 2 for at, whole, part in sizes)
        inside = (y >= 0) & (y < grid[0]) & (z >= 0) & (z < grid[1])
        values = torch.from_numpy(samples[inside, :coils])
        kspace = values.new_zeros(self._scan.echoes, *grid, coils)
        where = tuple(torch.from_numpy(at[inside]) for at in (echo, y, z))
        kspace[..., : values.shape[1]].index_put_(where, values, accumulate=True)
        return kspace.movedim(-1, 1).contiguous()

    def close(self) -> None:
        for file in self._files:
            file.close()

    def _fill(self, shares: list[Sequence[Pass]]) -> list[_Contents]:
        if len(shares) == 1:
            return [self._write(self._files[0], shares[0])]
        for file in self._files:
            file.rollover()  # what a process wrote to memory would end with it
        found: dict[int, Any] = {}
        numbers = [(n, n) for n in range(len(shares))]
        outcomes = ProcessPool(len(shares)).run(
            lambda n: self._write(self._files[n], shares[n]), numbers
        )
        with closing(outcomes):
            for n, found[n] in outcomes:
                if isinstance(found[n], BaseException):
                    raise found[n]
        return [found[n] for n in sorted(found)]

    def _write(self, file: IO[bytes], parts: Sequence[Pass]) -> _Contents:
        file.seek(0)  # an earlier process may have died in the middle
        contents = _Contents()
        for block in read_ahead(joined(parts)):
            contents.digests.append(block_digest(block))
            positions_at = _append(file, block.positions.astype(np.int64))
            for index, samples in enumerate(_by_slice(block.data), block.first_slice):
                if index in self._matrices:
                    samples_at = _append(file, (samples @ self._matrices[index]).numpy())
                    contents.pieces[index].append((len(samples), positions_at, samples_at))
        file.flush()
        return contents


def _append(file: IO[bytes], array: np.ndarray) -> int:
    offset = file.tell()
    file.write(array.tobytes())
    return offset


def _fetch(file: tempfile.SpooledTemporaryFile[bytes], offset: int, target: np.ndarray) -> None:
    file.seek(offset)
    if file.readinto(target.data) != target.nbytes:
        raise OSError("a temporary file was cut short; check its disk")


def _by_slice(data: np.ndarray) -> Tensor:
    """From `(n, coil, slice)` to `(slice, n, coil)`. As a matrix, torch transposes it in tiles."""
    matrix = torch.from_numpy(np.require(data, requirements=["C", "W"])).flatten(0, 1)
    return matrix.T.contiguous().unflatten(1, data.shape[:2])
