"""The sampling mask that the user supplies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from admm_t2star.data.blocks import changed
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.formats.lazy_array import matching_order
from admm_t2star.io.options import ReadOptions


def mask_option(options: ReadOptions) -> np.ndarray | None:
    if options.mask is None:
        return None
    return open_arrays(options.mask).only("mask", "masks", "pattern").whole()


def masked(
    scan: Scan, mask: np.ndarray | None, sizes: dict[str, int], like: Sequence[str] = ()
) -> Scan:
    """Drop the samples outside `mask`.

    Args:
        scan: Its echoes are still in the order of the file, as the mask's are.
        mask: Neither zero nor NaN where samples count.
        sizes: The named axes that `scan.mask` flattens, starting with "echo".
        like: The order of those axes in the input.
    """
    if mask is None:
        return scan
    names = list(sizes)
    plane = [name for name in like or names if name != "echo"]
    orders = [like or names, plane, ["echo", *plane], [*plane, "echo"], plane[-1:]]
    order = matching_order(mask.shape, sizes, orders)
    if order is None:
        raise InputError(
            f"the sampling mask has shape {mask.shape}; it needs the shape "
            f"{tuple(sizes[name] for name in plane)}, with or without the echo axis"
        )
    if len(order) < len([name for name in plane if sizes[name] > 1]):
        # A row or a column says which axis it runs along; a bare vector follows the last.
        along = plane[0] if mask.shape == (sizes[plane[0]], 1) else plane[-1]
        order = [along]
    keep = np.nan_to_num(mask).squeeze() != 0
    keep = keep.transpose([order.index(name) for name in names if name in order])
    keep = keep.reshape([sizes[name] if name in order else 1 for name in names])
    keep = np.broadcast_to(keep, tuple(sizes.values())).reshape(scan.mask.shape) & scan.mask
    if not keep.any():
        raise all_zero()
    return restricted(scan, keep)


def restricted(scan: Scan, keep: np.ndarray) -> Scan:
    """The scan with only the samples in `keep`, which takes the place of `scan.mask`."""
    blocks = changed(scan.blocks, lambda block: block.only(keep.ravel()[block.positions]))
    return replace(scan, mask=keep, blocks=blocks)
