"""Passes over the samples of a scan, which hold only one block in memory at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np


@dataclass(frozen=True)
class Block:
    """Some of the acquired samples of consecutive slices.

    Attributes:
        first_slice: Index of the slice that `data[..., 0]` belongs to.
        positions: `(n,)` int64, distinct flat indices into `Scan.mask`.
        data: `(n, coil, slice)` complex64. The readout of a 3D scan is already transformed and
            cropped, so it is the slice axis here. Averages are already divided by their count:
            blocks that name the same position and slice add up.
    """

    first_slice: int
    positions: np.ndarray
    data: np.ndarray

    def only(self, chosen: np.ndarray) -> "Block":
        """A copy with the positions for which the bool `(n,)` `chosen` holds."""
        return Block(self.first_slice, self.positions[chosen], self.data[chosen])


Pass = Callable[[], Iterator[Block]]


@dataclass(frozen=True)
class DivisiblePass:
    """A `Scan.blocks` that can skip samples, and whose parts can be read in separate processes.

    Attributes:
        parts: From the wanted positions, or None for all, to the parts in their order. They may
            hold other positions too.
    """

    parts: Callable[[np.ndarray | None], Sequence[Pass]]

    def __call__(self) -> Iterator[Block]:
        return joined(self.parts(None))


def parts_of(blocks: Pass, wanted: np.ndarray | None = None) -> Sequence[Pass]:
    """As `DivisiblePass.parts`. Any other pass is a single part."""
    return blocks.parts(wanted) if isinstance(blocks, DivisiblePass) else [blocks]


def joined(parts: Sequence[Pass]) -> Iterator[Block]:
    for part in parts:
        yield from part()


def changed(
    blocks: Pass,
    change: Callable[[Block], Block],
    origin: Callable[[np.ndarray], np.ndarray] = lambda positions: positions,
) -> DivisiblePass:
    """A pass whose blocks have gone through `change`. Those that it empties are left out.

    Args:
        origin: From positions after the change to those before it.
    """

    def apply(part: Pass) -> Iterator[Block]:
        return (block for block in map(change, part()) if len(block.positions))

    def parts(wanted: np.ndarray | None) -> list[Pass]:
        before = None if wanted is None else origin(wanted)
        return [partial(apply, part) for part in parts_of(blocks, before)]

    return DivisiblePass(parts)
