"""Reading a scan's next block while the last one is worked on."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from admm_t2star.data.blocks import Block


def read_ahead(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks of one pass, in order, from a thread that stays one ahead."""
    blocks = iter(blocks)
    with ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(next, blocks, None)
        while (block := upcoming.result()) is not None:
            upcoming = reader.submit(next, blocks, None)
            yield block
