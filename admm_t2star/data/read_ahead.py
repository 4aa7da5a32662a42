"""Reading the next piece of a file while the last one is worked on."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")


def read_ahead(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The pieces in order, from a thread that stays one ahead. None ends them."""
    remaining = iter(pieces)
    with ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(next, remaining, None)
        while (piece := upcoming.result()) is not None:
            upcoming = reader.submit(next, remaining, None)
            yield piece
