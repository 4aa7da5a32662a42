"""The steps that every format shares once its samples can be read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from admm_t2star.data.scan import Block, Scan
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.axes import matching_order
from admm_t2star.io.faults import all_zero
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.options import ReadOptions, checked_voxel_size

_UNUSUALLY_LATE = 0.2


def finished(scan: Scan, options: ReadOptions) -> Scan:
    """Sort the echoes, apply `--first-echoes` and `--voxel-size`, and record the options."""
    scan = _sorted_by_echo_time(scan)
    if options.first_echoes is not None:
        scan = _first_echoes(scan, options.first_echoes)
    geometry, warnings = scan.geometry, list(scan.warnings)
    if options.echo_times is not None and (np.diff(options.echo_times) < 0).any():
        warnings.append(
            "the echo times of --te do not ascend, so the echoes were reordered; check that no "
            "comma was meant as a decimal mark"
        )
    if options.voxel_size is not None:
        size = checked_voxel_size(options.voxel_size)
        geometry = replace(geometry, voxel_size=size)
        if geometry.affine is not None:
            geometry = replace(geometry, affine=_rescaled(scan, geometry.affine, size))
    if empty := [str(echo + 1) for echo, mask in enumerate(scan.mask) if not mask.any()]:
        raise InputError(
            f"echo {', '.join(empty)} has no samples; remove it, or check --mask and --axes"
        )
    if scan.echo_times is not None and scan.echo_times[-1] > _UNUSUALLY_LATE:
        warnings.append(f"the last echo is at {scan.echo_times[-1]:g} seconds; check the unit")
    return replace(scan, geometry=geometry, overrides=options.given(), warnings=tuple(warnings))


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
        mask: Non-zero where samples count.
        sizes: The named axes that `scan.mask` flattens, starting with "echo".
        like: The order of those axes in the input.
    """
    if mask is None:
        return scan
    names = list(sizes)
    plane = [name for name in like or names if name != "echo"]
    orders = [like or names, plane, ["echo", *plane], [*plane, "echo"], plane[-1:]]
    order = matching_order(mask.shape, sizes, orders)
    if order is None or not np.isfinite(mask).all():
        raise InputError(
            f"the sampling mask has shape {mask.shape}; it needs finite values and the shape "
            f"{tuple(sizes[name] for name in plane)}, with or without the echo axis"
        )
    if len(order) < len([name for name in plane if sizes[name] > 1]):
        # A row or a column says which axis it runs along; a bare vector follows the last.
        along = plane[0] if mask.shape == (sizes[plane[0]], 1) else plane[-1]
        order = [along]
    keep = mask.squeeze().transpose([order.index(name) for name in names if name in order]) != 0
    keep = keep.reshape([sizes[name] if name in order else 1 for name in names])
    keep = np.broadcast_to(keep, tuple(sizes.values())).reshape(scan.mask.shape) & scan.mask
    if not keep.any():
        raise all_zero()
    return _restricted(scan, keep)


def _restricted(scan: Scan, keep: np.ndarray) -> Scan:
    """Only the samples in `keep`, which is shaped like `scan.mask` and takes its place."""

    def blocks() -> Iterator[Block]:
        for block in scan.blocks():
            if (inside := keep.ravel()[block.positions]).any():
                yield Block(block.first_slice, block.positions[inside], block.data[inside])

    return replace(scan, mask=keep, blocks=blocks)


def _sorted_by_echo_time(scan: Scan) -> Scan:
    if scan.echo_times is None or (np.diff(scan.echo_times) > 0).all():
        return scan
    order = np.argsort(scan.echo_times)
    rank, per_echo = np.argsort(order), scan.mask[0].size

    def blocks() -> Iterator[Block]:
        for block in scan.blocks():
            echo, position = np.divmod(block.positions, per_echo)
            yield replace(block, positions=rank[echo] * per_echo + position)

    return replace(
        scan,
        echo_times=scan.echo_times[order],
        mask=scan.mask[order],
        trajectory=None if scan.trajectory is None else scan.trajectory[order],
        blocks=blocks,
    )


def _first_echoes(scan: Scan, count: int) -> Scan:
    if not isinstance(count, Integral) or not 2 <= count <= scan.echoes:
        raise InputError(
            f"--first-echoes is {count}, and the scan has {scan.echoes}; "
            "give a whole number from 2 up to that"
        )
    keep = scan.mask.copy()
    keep[count:] = False
    return replace(
        _restricted(scan, keep),
        echo_times=None if scan.echo_times is None else scan.echo_times[:count],
        mask=scan.mask[:count],
        trajectory=None if scan.trajectory is None else scan.trajectory[:count],
    )


def _rescaled(scan: Scan, affine: np.ndarray, size: tuple[float, float, float]) -> np.ndarray:
    """The same directions and the same centre, with other voxels."""
    geometry = scan.geometry
    stack = (scan.slices, *(geometry.cropped or geometry.interpolated or scan.matrix))
    centre = np.array([stack[axis] // 2 for axis in geometry.axes])
    result = affine.copy()
    result[:3, :3] *= size / np.linalg.norm(affine[:3, :3], axis=0)
    result[:3, 3] += (affine[:3, :3] - result[:3, :3]) @ centre
    return result
