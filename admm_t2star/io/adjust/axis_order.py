"""Tells the order of a side file's axes from their sizes."""

from collections.abc import Sequence


def matching_order(
    shape: tuple[int, ...], sizes: dict[str, int], orders: Sequence[Sequence[str]]
) -> list[str] | None:
    """The first of `orders` that gives `shape`, once the axes of size 1 are left out of both."""
    for order in orders:
        longer = [name for name in order if sizes.get(name, 1) > 1]
        if [sizes[name] for name in longer] == [size for size in shape if size != 1]:
            return longer
    return None
