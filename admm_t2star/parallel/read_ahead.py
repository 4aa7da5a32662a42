"""Reading the next pieces of a file while the last one is worked on."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")
Place = TypeVar("Place")

# Each holds a block in memory. A third gained nothing.
_READERS = 2


def read_ahead(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The pieces in order, from a thread that stays one ahead. None ends them."""
    remaining = iter(pieces)
    with ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(next, remaining, None)
        while (piece := upcoming.result()) is not None:
            upcoming = reader.submit(next, remaining, None)
            yield piece


def read_side_by_side(read: Callable[[Place], Piece], places: Iterable[Place]) -> Iterator[Piece]:
    """As `map`, from two threads. Unlike `Executor.map`, it stays only two pieces ahead."""
    upcoming: deque[Future[Piece]] = deque()
    with ThreadPoolExecutor(_READERS) as readers:
        for place in places:
            upcoming.append(readers.submit(read, place))
            if len(upcoming) > _READERS:
                yield upcoming.popleft().result()
        while upcoming:
            yield upcoming.popleft().result()
