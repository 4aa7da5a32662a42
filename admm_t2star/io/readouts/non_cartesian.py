"""Assembles non-Cartesian readouts, 2D or stacked along the partitions, into a `Scan`."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.blocks import Block
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.raw_file import EncodedSpace, RawFile, View, kept_samples, lengths
from admm_t2star.io.fourier import to_image
from admm_t2star.io.options import ReadOptions, checked_matrix
from admm_t2star.io.readouts.grid_positions import counter_size, indices, offsets, shares, summed
from admm_t2star.io.readouts.grouping import (
    batches,
    groups,
    labels,
    rows_per_block,
    same_shape,
    same_shape_batches,
)
from admm_t2star.io.readouts.noise import scaled_noise
from admm_t2star.io.readouts.orientation import scanner_geometry
from admm_t2star.io.trajectory_units import in_cycles_per_voxel, not_planar, round_off


def spoke_scan(
    raw: RawFile,
    image: np.ndarray,
    times: np.ndarray | None,
    options: ReadOptions,
    findings: Findings,
) -> Scan:
    assert raw.trajectories is not None
    options.refuse("bipolar", because="the trajectory already gives each readout's direction")
    image["reversed"] = False
    stacked, encoding = bool(np.ptp(image["partition"])), raw.space
    coils, length = int(image["coils"][0]), int(lengths(image).max())
    with reading(raw.path):
        spoke, points = _distinct_spokes(raw.trajectories, image, stacked)
    trajectory, matrix, views = _scaled_trajectory(raw, points, options, findings)
    key = image["echo"] * np.int64(points.shape[1]) + spoke
    mask = np.zeros(points.shape[:3], bool)
    # Shorter readouts, such as the half spokes of an ultrashort first echo, are padded.
    for group in same_shape(image):
        mask.reshape(-1, length)[key[group], : lengths(image[group[:1]])[0]] = True

    if not stacked:
        image["partition_centre"] = image["partition"]
    depth = counter_size(encoding.matrix[2], image, "partition") if stacked else 1
    if stacked:
        views.append(encoding.view(2, depth, interpolate=False))
    slices = views[2].kept if stacked else int(image["slice"].max()) + 1
    limits.check_dimensions(len(mask), coils, (slices,), mask[0].size)
    place = key * depth + indices(image, "partition", depth)
    share = shares(labels(image["slice"], place))
    filled = _filled_share(image, key, place, depth, findings) if stacked else 1.0

    def block(batch: np.ndarray) -> Block:
        data = np.zeros((len(batch), coils, length), np.complex64)
        for group in same_shape(image[batch]):
            samples = raw.samples(image[batch[group]])
            data[group, :, : samples.shape[-1]] = samples * share[batch[group], None, None]
        places, data = summed(place[batch], data)
        keys, target = np.unique(places // depth, return_inverse=True)
        stack = np.zeros((len(keys), length, coils, depth), np.complex64)
        stack[target, :, :, places % depth] = data.transpose(0, 2, 1)
        stack = to_image(stack, slices) if stacked else stack
        positions = (keys[:, None] * length + np.arange(length)).ravel()
        inside = mask.ravel()[positions]
        acquired = stack.reshape(-1, *stack.shape[2:])[inside]
        return Block(int(image["slice"][batch[0]]), positions[inside], acquired)

    def blocks() -> Iterator[Block]:
        # A block needs all the partitions of its spokes, wherever they are in the file.
        spokes_per_block = rows_per_block(coils, length * depth)
        for group in groups(labels(image["slice"], key // spokes_per_block)):
            yield from map(block, batches(group, spokes_per_block * depth))

    return Scan(
        echo_times=times,
        coils=coils,
        slices=slices,
        matrix=matrix,
        mask=mask.reshape(len(mask), -1),
        blocks=blocks,
        trajectory=trajectory.reshape(len(mask), -1, 2),
        noise=scaled_noise(raw, image, findings, band=1, variance=filled * float(np.median(share))),
        geometry=scanner_geometry(raw, image, views, matrix, findings),
    )


def _distinct_spokes(
    fetch: Callable[[np.ndarray], np.ndarray], image: np.ndarray, stacked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's spoke, and the `(echo, spoke, sample, 2)` points of all spokes.

    Spokes are told apart by their points, since the line counter is too often unset.
    """
    echoes, length = int(image["echo"].max()) + 1, int(lengths(image).max())
    seen: list[dict[bytes, int]] = [{} for _ in range(echoes)]
    spoke = np.empty(len(image), np.int64)
    for batch in same_shape_batches(image):
        points = fetch(image[batch])[:, kept_samples(image[batch[0]])]
        # A third column holds kz, or the density weights, which are never negative.
        third, slack = points[..., 2:3], round_off(points)
        strays = not stacked or (np.ptp(third, axis=1) > slack).any()
        if points.shape[2] < 2 or (strays and (third < -slack).any()):
            raise not_planar()
        for index, row in zip(batch, points[..., :2] + np.float32(0), strict=True):
            known = seen[image["echo"][index]]
            spoke[index] = known.setdefault(row.tobytes(), len(known))
        size = echoes * length * max(map(len, seen))
        limits.check_size("k-space positions in a slice", size, limits.MAX_POSITIONS)
    points = np.zeros((echoes, max(map(len, seen)), length, 2), np.float32)
    for echo, known in enumerate(seen):
        padded = b"".join(row.ljust(8 * length, b"\0") for row in known)
        points[echo, : len(known)] = np.frombuffer(padded, "f4").reshape(-1, length, 2)
    return spoke, points


def _filled_share(
    image: np.ndarray, key: np.ndarray, place: np.ndarray, depth: int, findings: Findings
) -> float:
    """The share of the partitions that was acquired, which must be one run for every spoke."""
    span = int(np.ptp(offsets(image, "partition"))) + 1
    if len(np.unique(place)) != span * len(np.unique(key)):
        raise InputError(
            "the stack is undersampled or rotated along its partitions, so its slices cannot be "
            "separated; every spoke must be acquired in every partition"
        )
    if span < depth:
        found = f"{depth - span} of {depth} partitions are filled with zeros"
        findings.warn("partial-fourier", found)
    return span / depth


def _scaled_trajectory(
    raw: RawFile, points: np.ndarray, options: ReadOptions, findings: Findings
) -> tuple[np.ndarray, tuple[int, int], list[View]]:
    """The trajectory in cycles per voxel, the size of the image, and the views of its two axes.

    The file's points are in the units of its encoded space, but the image that is solved has the
    wanted field of view, at the acquired resolution.

    Args:
        points: `(echo, spoke, sample, 2)`, as stored.
    """
    space, reach = raw.space, np.abs(points).max((0, 1, 2))
    fov, wanted = np.array(space.recon_fov[:2]), space.recon_matrix[:2]
    encoded_fov, encoded = fov, np.array(wanted)
    if not raw.from_sequence:
        encoded_fov, encoded = _encoded_plane(space, points.shape, reach, findings)
    units = options.trajectory_units or raw.trajectory_units
    if units is None:
        units = _evident_units(float(reach.max()), float(encoded.max()), findings)
    if options.matrix is not None:  # the user's word replaces the header's
        matrix = wanted = checked_matrix(options.matrix)
    else:
        exact = encoded * fov / encoded_fov
        matrix = checked_matrix(np.ceil(exact - 0.01).tolist())
        if units != "cycles/fov":
            points = points * (exact / matrix)
        elif not 0.9 < (2 * reach / exact).max() <= 1.001:  # else they refer to the wanted FOV
            points = points * (fov / encoded_fov)
    trajectory, matrix = in_cycles_per_voxel(points, units, matrix, findings)
    sizes = checked_matrix(np.maximum(matrix, wanted).tolist())
    views = [View(n, n, mm / n) for n, mm in zip(sizes, fov.tolist(), strict=True)]
    return trajectory, matrix, views


def _encoded_plane(
    space: EncodedSpace, shape: tuple[int, ...], reach: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """The field of view and the matrix that the two coordinates refer to.

    Converters describe radial and spiral scans as Cartesian ones: x is the oversampled readout,
    and y may count the spokes. Both coordinates then have the scale of one of the axes.
    """
    fov, matrix = np.array(space.fov[:2], float), np.array(space.matrix[:2], float)
    wanted_fov, wanted = np.array(space.recon_fov[:2]), np.array(space.recon_matrix[:2], float)
    voxel, wanted_voxel = fov / matrix, wanted_fov / wanted
    if not _alike(reach, 0.1) or not _alike(wanted_voxel):
        return fov, matrix
    if _alike(voxel):
        # The axes differ at most in oversampling, which matters only in cycles/fov. Both
        # coordinates reach equally far, so they count in the axis whose edge is nearest to that.
        axis = int(np.abs(matrix / 2 - reach.max()).argmin())
        return fov[[axis, axis]], matrix[[axis, axis]]
    findings.warn(
        "trajectory-scale-guessed",
        "the trajectory is round but the encoded voxels are not square, so one size was taken for "
        "both axes",
        "check the size of the object, or give --matrix",
    )
    agrees = np.isclose(voxel, wanted_voxel, rtol=0.01)
    if not any(agrees) and (voxel[0] < wanted_voxel[0] / 2 and matrix[0] == shape[2]):
        return wanted_fov, wanted  # x counts the samples of a spiral
    axis = int(np.argmax(agrees))
    return fov[[axis, axis]], matrix[[axis, axis]]


def _evident_units(reach: float, size: float, findings: Findings) -> str | None:
    """The unit in which the trajectory ends at the edge of k-space. The format states none."""
    for units, edge in (
        ("cycles/voxel", 0.5),
        ("cycles/fov", size / 2),
        ("radians/voxel", math.pi),
    ):
        if 0.9 < reach / edge <= 1.0002:
            found = f"the trajectory ends at ±{edge:.3g} and was read as {units}"
            findings.warn("trajectory-units-guessed", found)
            return units
    return None


def _alike(pair: np.ndarray, tolerance: float = 0.01) -> bool:
    return math.isclose(pair[0], pair[1], rel_tol=tolerance)
