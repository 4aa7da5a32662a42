"""Sorts a scan's echoes, and applies the options that mean the same for every format.

Among them are the sampling mask and the coil maps that the user supplies. The maps are read a few
slices at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from pathlib import Path

import numpy as np

from admm_t2star.checks.kspace import check_last_echo
from admm_t2star.data import limits
from admm_t2star.data.blocks import changed
from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero, finite_samples
from admm_t2star.io.formats.bart import BART, MAP_SETS
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.formats.lazy_array import Stored, matching_order, numeric
from admm_t2star.io.options import ReadOptions, checked_voxel_size
from admm_t2star.io.text.field_strength import chosen_frequency

_CANONICAL = ("slice", "coil", "y", "z")


def finished(scan: Scan, options: ReadOptions, findings: Findings) -> Scan:
    """Sort the echoes, apply the options that all formats share, and attach the findings."""
    scan = _sorted_by_echo_time(scan)
    if options.first_echoes is not None:
        scan = _first_echoes(scan, options.first_echoes)
    geometry = scan.geometry
    if options.echo_times is not None and (np.diff(options.echo_times) < 0).any():
        findings.warn(
            "echoes-reordered",
            "the echo times of --te do not ascend, so the echoes were reordered",
            "check that no comma was meant as a decimal mark",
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
    if scan.echo_times is not None:
        check_last_echo(scan.echo_times, findings)
    frequency = chosen_frequency(scan.frequency, options.field_strength, findings)
    acquisition = dict(scan.acquisition)
    if frequency is not None:
        if not np.isclose(frequency, scan.frequency or 0, rtol=0.01):  # the user's word counts
            acquisition.pop("ImagingFrequency", None)
            acquisition.pop("MagneticFieldStrength", None)
        acquisition.setdefault("MagneticFieldStrength", round(frequency / MHZ_PER_TESLA, 3))
    scan = replace(scan, geometry=geometry, frequency=frequency, acquisition=acquisition)
    return replace(scan, overrides=options.given(), findings=tuple(findings))


def _sorted_by_echo_time(scan: Scan) -> Scan:
    if scan.echo_times is None or (np.diff(scan.echo_times) > 0).all():
        return scan
    order = np.argsort(scan.echo_times)
    rank, per_echo = np.argsort(order), scan.mask[0].size

    def moved(positions: np.ndarray, to_echo: np.ndarray) -> np.ndarray:
        echo, position = np.divmod(positions, per_echo)
        return to_echo[echo] * per_echo + position

    blocks = changed(
        scan.blocks,
        lambda block: replace(block, positions=moved(block.positions, rank)),
        origin=lambda positions: moved(positions, order),
    )
    clipped = moved_clipped(scan, lambda positions: moved(positions, rank))
    return _with_echoes(replace(scan, blocks=blocks, clipped=clipped), order)


def _first_echoes(scan: Scan, count: int) -> Scan:
    if not isinstance(count, Integral) or not 2 <= count <= scan.echoes:
        raise InputError(
            f"--first-echoes is {count}, and the scan has {scan.echoes}; "
            "give a whole number from 2 up to that"
        )
    keep = scan.mask.copy()
    keep[count:] = False
    return _with_echoes(restricted(scan, keep), slice(count))


def _with_echoes(scan: Scan, echoes: np.ndarray | slice) -> Scan:
    """The scan of these echoes, in this order, in which its blocks already count them."""
    times = None if scan.echo_times is None else scan.echo_times[echoes]
    points = None if scan.trajectory is None else scan.trajectory[echoes]
    shots = None if scan.shots is None else scan.shots[echoes]
    return replace(scan, echo_times=times, mask=scan.mask[echoes], trajectory=points, shots=shots)


def moved_clipped(
    scan: Scan, move: Callable[[np.ndarray], np.ndarray]
) -> Callable[[], np.ndarray] | None:
    """`scan.clipped` for a scan whose positions `move` has changed, or dropped by giving -1."""
    if (find := scan.clipped) is None:
        return None

    def clipped() -> np.ndarray:
        found = find()
        found = np.c_[move(found[:, 0]), found[:, 1:]]
        return found[found[:, 0] >= 0]

    return clipped


def _rescaled(scan: Scan, affine: np.ndarray, size: tuple[float, float, float]) -> np.ndarray:
    """`affine` with voxels of another size, but the same directions and the same centre."""
    centre = np.array(scan.written_shape) // 2
    result = affine.copy()
    result[:3, :3] *= size / np.linalg.norm(affine[:3, :3], axis=0)
    result[:3, 3] += (affine[:3, :3] - result[:3, :3]) @ centre
    return result


def with_maps_file(scan: Scan, path: Path, findings: Findings, like: Sequence[str] = ()) -> Scan:
    file = open_arrays(path)
    maps = file.only("maps", "sens", "smaps", "csm")
    if file.format != BART:
        return with_maps(scan, maps, like)
    if maps.shape[MAP_SETS] > 1:
        found = f"{file.path.name} holds {maps.shape[MAP_SETS]} sets of maps; the first is used"
        findings.warn("several-map-sets", found)
    written = _written_axes(scan)
    like = ["y", "z", "coil", "slice"] if maps.shape[13] > 1 else [*written, "coil"]
    return with_maps(scan, maps.keeping([a for a in range(len(maps.shape)) if a != MAP_SETS]), like)


def with_maps(scan: Scan, maps: Stored, like: Sequence[str] = ()) -> Scan:
    """Attach maps whose axes are in the order `like`, or else have the coils first or last."""
    maps = numeric(maps, "the array of coil maps").squeezed()
    sizes = dict(zip(_CANONICAL, (scan.slices, scan.coils, *scan.matrix), strict=True))
    written = _written_axes(scan)
    orders = [["coil", *written], [*written, "coil"]]
    order = matching_order(maps.shape, sizes, [like, *orders] if like else orders)
    if order is None:
        wanted = tuple(sizes[name] for name in orders[0] if sizes[name] > 1)
        raise InputError(
            f"the coil maps have shape {maps.shape} but the scan needs {wanted}, with the coils "
            "first or last; give maps of the acquired matrix"
        )
    group = max(1, 2 * limits.BLOCK_BYTES * scan.slices // (8 * maps.size))

    @lru_cache(maxsize=1)
    def read_group(first: int) -> np.ndarray:
        parts = {name: slice(0, size) for name, size in sizes.items()}
        parts["slice"] = slice(first, min(first + group, scan.slices))
        values = maps.read(tuple(parts[name] for name in order))
        values = values.transpose([order.index(name) for name in _CANONICAL if name in order])
        # Maps that were made by a division are NaN outside the object.
        values = np.where(np.isnan(values), 0, values)
        return finite_samples(values, "the coil maps").reshape(-1, scan.coils, *scan.matrix)

    if group >= scan.slices and not read_group(0).any():
        raise InputError("the coil maps are all zero; leave them out to have them estimated")
    return replace(scan, maps=lambda index: read_group(index - index % group)[index % group].copy())


def _written_axes(scan: Scan) -> list[str]:
    return [("slice", "y", "z")[axis] for axis in scan.geometry.axes]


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
    clipped = moved_clipped(scan, lambda positions: np.where(keep.flat[positions], positions, -1))
    scan = replace(scan, mask=keep, blocks=blocks, clipped=clipped)
    if scan.shots is None or not (kept := keep & (scan.shots >= 0)).any():
        return replace(scan, shots=None, shot_seconds=None)
    left = np.bincount(scan.shots[kept]) > 0
    shots = np.where(kept, (left.cumsum(dtype=np.int32) - 1).take(scan.shots, mode="clip"), -1)
    # Fewer shots span the same time.
    span = len(left) - int(left.argmax())
    seconds = scan.shot_seconds and scan.shot_seconds * span / int(left.sum())
    return replace(scan, shots=shots, shot_seconds=seconds)
