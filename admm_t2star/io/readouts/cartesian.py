"""Assembles Cartesian readouts, 3D or multi-slice 2D, into a `Scan`.

Embedded reference lines are samples of their echoes, and a separate reference scan calibrates.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.checks.kspace import check_not_mirrored, peak_tolerance
from admm_t2star.data import limits
from admm_t2star.data.blocks import Block, DivisiblePass, Pass
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.io.faults import echo_planar
from admm_t2star.io.formats.raw_file import (
    EncodedSpace,
    RawFile,
    View,
    first_columns,
    lengths,
    repeat_any,
)
from admm_t2star.io.fourier import to_image, to_kspace
from admm_t2star.io.readouts.centres import align_reversed, check_stated_centres, first_two_echoes
from admm_t2star.io.readouts.clipped import clipped_samples
from admm_t2star.io.readouts.grid_positions import (
    acquired_columns,
    counter_size,
    indices,
    line_energies,
    offsets,
    on_grid,
    readout_size,
    shares,
    summed,
)
from admm_t2star.io.readouts.grouping import batches, groups, labels, rows_per_block, same_shape
from admm_t2star.io.readouts.noise import scaled_noise
from admm_t2star.io.readouts.orientation import scanner_geometry
from admm_t2star.io.readouts.shots import numbered_shots

_Grid = tuple[int, int, int]


def cartesian_scan(
    raw: RawFile,
    image: np.ndarray,
    reference: np.ndarray,
    times: np.ndarray | None,
    findings: Findings,
) -> Scan:
    is_3d = bool(np.ptp(image["partition"]))
    _refuse_echo_planar(raw, image)
    if raw.placeholder_header:
        raw = replace(raw, space=_encoding_of_the_data(raw.space, image))
    align_reversed(raw, image, times, findings)
    stated = raw.space.matrix
    grid = (
        readout_size(stated[0], image),
        counter_size(stated[1], image, "line"),
        counter_size(stated[2], image, "partition") if is_3d else 1,
    )
    readout = raw.space.view(0, grid[0], interpolate=False)
    scan = _assembled(raw, image, grid, readout.kept)
    _check_coverage(image, grid, stated, findings)
    check_stated_centres(raw, image, grid, findings)
    if not raw.from_sequence:  # a sequence is checked where it is read
        check_not_mirrored(*first_two_echoes(raw, image), findings)

    views = [raw.space.view(axis, grid[axis]) for axis in range(2 + is_3d)]
    # The readout is cropped here, so the geometry has at most its interpolation left to do.
    views[0] = readout if is_3d else View(views[0].kept, views[0].kept, views[0].spacing)
    place = labels(image["echo"], image["slice"], image["partition"], image["line"])
    if repeats := len(image) - 1 - int(labels(place, image["average"]).max()):
        fix = "label them with REP" if raw.from_sequence else "give --interleaved or --seq"
        findings.warn(
            "repeated-readouts",
            f"{repeats} readouts repeat another's counters and were averaged with it",
            f"if they are no averages, {fix}",
        )
    averaged = int(place.max()) + 1 < len(image)
    scan = scan if averaged else _with_shots(scan, raw, image, grid, times)
    variance = float(np.median(shares(place)))
    if is_3d:
        variance *= float(np.median(lengths(image))) / grid[0]
    noise = scaled_noise(raw, image, findings, band=readout.kept / grid[0], variance=variance)
    separate = separate_reference(raw, reference, image, grid, findings)
    return replace(
        scan,
        echo_times=times,
        clipped=partial(_clipped, raw, image, grid, scan.mask, averaged),
        noise=noise,
        reference=None if separate is None else _assembled(raw, separate, grid, readout.kept),
        geometry=scanner_geometry(raw, image, views, scan.matrix, findings, readout_is_stack=is_3d),
    )


def _assembled(raw: RawFile, rows: np.ndarray, grid: _Grid, kept: int) -> Scan:
    """The samples of `rows` on `grid`, with the readout cropped to `kept` voxels."""
    is_3d, echoes, coils = grid[2] > 1, int(rows["echo"].max()) + 1, int(rows["coils"][0])
    matrix = (grid[1], grid[2]) if is_3d else (kept, grid[1])
    slices = kept if is_3d else int(rows["slice"].max()) + 1
    limits.check_dimensions(echoes, coils, (slices, *matrix), matrix[0] * matrix[1])
    line = indices(rows, "line", grid[1])
    key = _keys(rows, grid)
    share = shares(labels(rows["slice"], key))
    mask = np.zeros((echoes, *matrix), bool)
    if is_3d:
        mask.ravel()[key] = True
    else:
        for group in same_shape(rows):
            columns = acquired_columns(rows[group[:1]], grid[0], kept)
            mask[rows["echo"][group], :, line[group]] |= columns

    def blocks(batch: np.ndarray) -> Iterator[Block]:
        data = on_grid(raw, rows[batch], grid[0])
        if is_3d:
            data = to_image(data, kept)
        elif kept < grid[0]:
            data = to_kspace(to_image(data, kept))
            data *= acquired_columns(rows[batch], grid[0], kept)[:, None]
        if (share[batch] < 1).any():
            data *= share[batch, None, None]
        keys, data = summed(key[batch], data)
        if is_3d:
            yield Block(0, keys, data)
            return
        echo, row = np.divmod(keys[:, None], grid[1])
        positions = (echo * kept + np.arange(kept)) * grid[1] + row
        inside = mask.ravel()[positions]
        samples = data.transpose(0, 2, 1)[inside][..., None]
        yield Block(int(rows["slice"][batch[0]]), positions[inside], samples)

    def parts(wanted: np.ndarray | None) -> list[Pass]:
        chosen = groups(rows["slice"])
        if wanted is not None:
            keys = wanted if is_3d else wanted // mask[0].size * grid[1] + wanted % grid[1]
            chosen = [group[np.isin(key[group], keys)] for group in chosen]
        size = rows_per_block(coils, grid[0])
        return [partial(blocks, batch) for group in chosen for batch in batches(group, size)]

    coverage = min(len(np.unique(key[g])) for g in groups(rows["slice"])) / len(np.unique(key))
    whole = DivisiblePass(parts)
    scan = Scan(None, coils, slices, matrix, mask, whole, coverage=coverage, format=raw.format)
    return replace(scan, is_3d=is_3d, readout_axis=None if is_3d else 0)


def _keys(rows: np.ndarray, grid: _Grid) -> np.ndarray:
    """Each row's flat index into `(echo, line, partition)`."""
    line, partition = indices(rows, "line", grid[1]), indices(rows, "partition", grid[2])
    return (rows["echo"] * np.int64(grid[1]) + line) * grid[2] + partition


def _with_shots(
    scan: Scan, raw: RawFile, rows: np.ndarray, grid: _Grid, times: np.ndarray | None
) -> Scan:
    """The scan with the order of a slice that has all the lines, if there is one."""
    if rows["slice"].any():
        rows = rows[rows["slice"] == np.bincount(rows["slice"]).argmax()]
    if (found := numbered_shots(raw, rows, times)) is None:
        return scan
    shots = np.full((scan.echoes, *grid[1:]), -1, np.int32)
    shots.ravel()[_keys(rows, grid)] = found[0]
    if not scan.is_3d:
        shots = np.where(scan.mask, shots.transpose(0, 2, 1), -1)
    if (shots[scan.mask] < 0).any():
        return scan
    return replace(scan, shots=shots, shot_seconds=found[1])


def _clipped(
    raw: RawFile, rows: np.ndarray, grid: _Grid, mask: np.ndarray, averaged: bool
) -> np.ndarray:
    """As `Scan.clipped`."""
    row, coil, column = clipped_samples(raw, rows).T
    key, kept = _keys(rows[row], grid), mask.shape[1]
    if grid[2] > 1:
        return np.unique(np.c_[key, coil, np.full_like(key, -1)], axis=0)
    found, columns = np.c_[key, coil, rows["slice"][row]], (column + kept // 2) % kept
    if kept < grid[0] or averaged or raw.unshifted:  # one sample spoils its whole line
        lines = np.unique(found, axis=0)
        found, columns = lines.repeat(kept, 0), np.tile(np.arange(kept), len(lines))
    echo, line = np.divmod(found[:, 0], grid[1])
    found[:, 0] = (echo * kept + columns) * grid[1] + line
    return found[mask.ravel()[found[:, 0]]]


def _encoding_of_the_data(stated: EncodedSpace, image: np.ndarray) -> EncodedSpace:
    """The space of the data's own matrix, for a header that may hold placeholders."""
    counted = (
        max(image[name].max() + 1, 2 * image[f"{name}_centre"].max())
        for name in ("line", "partition")
    )
    matrix = (int(lengths(image).max()), *map(int, counted))
    if matrix == stated.matrix:
        return stated
    return EncodedSpace(matrix, stated.recon_fov, matrix, stated.recon_fov, stated.in_millimetres)


def _check_coverage(
    image: np.ndarray, grid: _Grid, stated: tuple[int, ...], findings: Findings
) -> None:
    start = first_columns(image)
    lopsided = [np.abs(2 * start + lengths(image)).max()]
    lopsided += [
        abs(o.min() + o.max() + 1) for o in (offsets(image, c) for c in ("line", "partition"))
    ]
    for axis, name in enumerate(("readout", "lines", "partitions")):
        if grid[axis] > stated[axis] + 1:
            findings.warn(
                "matrix-enlarged",
                f"the header allows {stated[axis]} points along the {name} but the data need "
                f"{grid[axis]}",
                "check the voxel size, or give --voxel-size",
            )
        if lopsided[axis] >= max(grid[axis] / 10, 4):
            filled = axis == 0 and grid[2] > 1
            findings.warn(
                "partial-fourier",
                f"k-space is covered on one side more than the other along the {name} (partial "
                f"Fourier); the rest {'is filled with zeros' if filled else 'counts as unsampled'}",
            )


def _refuse_echo_planar(raw: RawFile, image: np.ndarray) -> None:
    """Refuses EPI that a header calls Cartesian: only EPI turns around from line to line."""
    if raw.from_sequence or (raw.placeholder_header and not image["echo"].any()):
        return  # the echo times are known, or the counters may be placeholders too
    turns = []
    for group in groups(labels(image["echo"], image["slice"])):
        rows = image[group]
        next_line = np.diff(rows["line"]) != 0
        turns.append((rows["reversed"][1:] != rows["reversed"][:-1])[next_line])
    if (found := np.concatenate(turns)).sum() > len(found) / 2:
        raise echo_planar(raw.path)


def are_embedded(raw: RawFile, image: np.ndarray, reference: np.ndarray) -> bool:
    """Whether lines that are flagged for calibration alone were acquired as part of the echoes."""
    if raw.embedded_reference is False or not len(reference):
        return False
    alike = all(np.isin(reference[name], image[name]).all() for name in ("coils", "samples"))
    if not alike or not np.isin(reference["echo"], image["echo"]).all():
        return False
    # Embedded lines fill the gaps between the others. A scan of its own acquires those again.
    in_every_echo = np.isin(image["echo"], reference["echo"]).all()
    return bool(raw.embedded_reference and in_every_echo) or not repeat_any(reference, image)


def separate_reference(
    raw: RawFile,
    rows: np.ndarray,
    image: np.ndarray,
    grid: tuple[int, int, int],
    findings: Findings,
) -> np.ndarray | None:
    """The first echo of a separate scan, centred on `grid`; None if there is no usable one."""
    if rows["image"].all():
        return None
    rows = rows[rows["echo"] == rows["echo"][~rows["image"]].min()]
    rows["echo"] = 0
    if not rows["centre"].any():
        rows["centre"] = rows["samples"] // 2
    fits = (
        (rows["coils"] == image["coils"][0]).all()
        and readout_size(grid[0], rows) == grid[0]
        and bool(np.ptp(rows["partition"])) == (grid[2] > 1)
        and np.array_equal(np.unique(rows["slice"]), np.unique(image["slice"]))
    )
    if not fits:
        why = "has other coils, slices or readouts than the echoes"
        findings.warn("reference-unused", f"the reference scan {why} and is not used")
        return None
    brightest = rows[line_energies(raw, rows).argmax()]
    inside = np.ones(len(rows), bool)
    for counter, size in zip(("line", "partition"), grid[1:], strict=True):
        # The scan may count from 0, while the header knows only the centre of the echoes.
        peak, middle = brightest[counter], (rows[counter].min() + rows[counter].max() + 1) // 2
        centre = min(brightest[f"{counter}_centre"], middle, key=lambda at: abs(at - peak))
        rows[f"{counter}_centre"] = centre if abs(centre - peak) <= peak_tolerance(size) else peak
        steps = offsets(rows, counter) + size // 2
        inside &= (steps >= 0) & (steps < size)
    return rows[inside]
