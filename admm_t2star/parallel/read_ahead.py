"""Reading or writing the next pieces in threads, while the last one is worked on."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import repeat
from typing import TypeVar

Piece = TypeVar("Piece")
Item = TypeVar("Item")


def read_side_by_side(
    function: Callable[[Item], Piece], items: Iterable[Item], threads: int = 2
) -> Iterator[Piece]:
    """As `map`, in threads. Unlike `Executor.map`, it stays only `threads` pieces ahead.

    Each thread holds a piece in memory, and a third gained nothing in reading a file.
    """
    upcoming: deque[Future[Piece]] = deque()
    with ThreadPoolExecutor(threads) as executor:
        for item in items:
            upcoming.append(executor.submit(function, item))
            if len(upcoming) > threads:
                yield upcoming.popleft().result()
        while upcoming:
            yield upcoming.popleft().result()


def read_ahead(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The pieces in order, from a thread that stays one ahead. A piece must not be None."""
    for piece in read_side_by_side(lambda rest: next(rest, None), repeat(iter(pieces)), threads=1):
        if piece is None:
            return
        yield piece
