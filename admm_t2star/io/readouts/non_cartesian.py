"""Assembles non-Cartesian readouts, 2D or stacked along the partitions, into a `Scan`."""

from collections.abc import Callable, Iterator

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Block, Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.raw_file import RawFile, kept_samples, lengths
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.readouts.grid_positions import counter_size, indices, offsets, shares, summed
from admm_t2star.io.readouts.grouping import batches, groups, labels, rows_per_block, same_shape
from admm_t2star.io.readouts.noise import scaled_noise
from admm_t2star.io.readouts.orientation import scanner_geometry
from admm_t2star.io.readouts.trajectory_scale import scaled_trajectory
from admm_t2star.io.spectra import to_image
from admm_t2star.io.trajectory_units import not_planar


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
    trajectory, matrix, views = scaled_trajectory(raw, points, options, findings)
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
    """Each row's spoke, and `(echo, spoke, sample, 2)` points. Counters are too often unset."""
    echoes, length = int(image["echo"].max()) + 1, int(lengths(image).max())
    seen: list[dict[bytes, int]] = [{} for _ in range(echoes)]
    spoke = np.empty(len(image), np.int64)
    for group in same_shape(image):
        for batch in batches(group, rows_per_block(image["coils"][0], length)):
            points = fetch(image[batch])[:, kept_samples(image[batch[0]])]
            # A third column holds kz, or the density weights, which are never negative.
            third = points[..., 2:3]
            if points.shape[2] < 2 or ((third < 0).any() and np.ptp(third, axis=1).any()):
                raise not_planar()
            if not stacked and (third < 0).any():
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
