"""Compares what the headers of Cartesian readouts say with a sample of their data."""

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero, echo_planar
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.readouts.grid_positions import indices, offsets, on_grid, readout_size
from admm_t2star.io.readouts.grouping import batches, groups, labels, rows_per_block, same_shape
from admm_t2star.io.spectra import stray_peak, to_image

# Below this, the phase between two echoes is too rough to measure a slope from.
_COHERENT = 0.8


def align_reversed(raw: RawFile, image: np.ndarray, times: np.ndarray | None) -> list[str]:
    """Move the centre of reversed echoes, in place, by the whole samples that they are off.

    Files differ on whether the centre counts before or after the flip, and for an even length the
    two are one sample apart. A shift is a phase slope across the image; unlike the slope from a
    field gradient, it alternates with the direction and does not grow with the echo time.
    """
    echoes = image["echo"].max() + 1
    backwards = np.bincount(image["echo"], image["reversed"], echoes) > 0
    if not np.ptp(backwards * 1) or (image["reversed"] != backwards[image["echo"]]).any():
        return []
    elapsed = np.arange(echoes) if times is None else times / np.ptp(times)
    design = np.diff(np.stack([backwards * 1.0, elapsed], 1), axis=0)
    sample = image[image["reversed"]][0]
    mirrored = int(sample["samples"] - 1 - 2 * sample["centre"])
    moved = 0
    for _ in range(2):  # a large shift is only measured well once most of it is gone
        slopes = np.array([_slope(*pair) for pair in _neighbours(raw, image)])
        known = np.isfinite(slopes)
        if np.linalg.matrix_rank(design[known]) == 2 if known.sum() > 1 else False:
            step = round(np.linalg.lstsq(design[known], slopes[known])[0][0])
        elif (turns := known & (design[:, 0] != 0)).any() and not raw.from_sequence:
            # Two echoes cannot tell a shift from a field gradient: only choose the convention.
            measured = moved + np.mean(slopes[turns] / design[turns, 0])
            step = mirrored * (abs(measured - mirrored) < abs(measured)) - moved
        else:
            break
        if not step:
            break
        image["centre"][image["reversed"]] += step
        moved += int(step)
    return [f"the reversed echoes were moved by {-moved:+d} along the readout"] if moved else []


def mirror_warnings(raw: RawFile, image: np.ndarray) -> list[str]:
    if raw.from_sequence or not is_mirrored(raw, image):  # a sequence is checked where it is read
        return []
    return [
        "the second echo is the mirror image of the first along the readout, so the maps "
        "will be wrong; add --bipolar, or leave it out if it was given"
    ]


def is_mirrored(raw: RawFile, image: np.ndarray) -> bool:
    """Whether the second echo looks more like the first when it is mirrored."""
    for first, second in _neighbours(raw, image[image["echo"] < 2]):
        if not first.any() or not second.any():
            break
        first, second = (np.abs(echo) / np.linalg.norm(echo) for echo in (first, second))
        direct = np.sum((first - second) ** 2)
        flipped = second[..., ::-1]
        mirrored = min(np.sum((first - np.roll(flipped, n, -1)) ** 2) for n in (0, 1))
        if direct > 2 * mirrored + 1e-3:
            return True
    return False


def centre_warnings(raw: RawFile, image: np.ndarray, grid: tuple[int, int, int]) -> list[str]:
    """Look for the energy peak in an even spread of lines, and around the centre and the best."""
    first = image[image["echo"] == 0]
    budget = max(rows_per_block(first["coils"][0], grid[0]) // 3, 8)
    spread = np.arange(0, len(first), -(-len(first) // budget))
    chosen = np.union1d(_nearest(first, budget), spread)
    if len(chosen) < len(first):
        best, moved = first[chosen[line_energies(raw, first[chosen]).argmax()]], first.copy()
        moved["line_centre"], moved["partition_centre"] = best["line"], best["partition"]
        chosen = np.union1d(chosen, _nearest(moved, budget))
    rows = first[chosen]
    energy = np.abs(on_grid(raw, rows, grid[0])).max(1).astype(float) ** 2
    if not energy.any():
        raise all_zero()
    best, found = rows[energy.max(1).argmax()], {}
    if (peak := stray_peak(energy.max(0))) is not None:
        found["sample"] = best["centre"] + peak - grid[0] // 2, best["centre"]
    for counter, size in zip(("line", "partition"), grid[1:], strict=True):
        profile = np.zeros(size)
        np.maximum.at(profile, indices(rows, counter, size), energy.max(1))
        if stray_peak(profile) is not None:
            found[counter] = best[counter], best[f"{counter}_centre"]
    fix = (
        "check the shim"
        if raw.from_sequence
        else "if the header is wrong, give --kspace-centre {}={}"
    )
    return [
        f"the k-space energy peaks at index {at} along the {name}s, not at the centre {stated}; "
        + fix.format(name, at)
        for name, (at, stated) in found.items()
    ]


def line_energies(raw: RawFile, rows: np.ndarray) -> np.ndarray:
    """The largest squared magnitude in each row."""
    energies = np.zeros(len(rows))
    for group in same_shape(rows):
        size = rows_per_block(rows["coils"][group[0]], rows["samples"][group[0]])
        for batch in batches(group, size):
            energies[batch] = np.abs(raw.samples(rows[batch])).max((1, 2))
    return energies**2


def refuse_echo_planar(raw: RawFile, image: np.ndarray) -> None:
    """Whatever the header says: only EPI turns around from line to line within one echo."""
    if raw.from_sequence or (raw.placeholder_header and not image["echo"].any()):
        return  # the echo times are known, or the counters may be placeholders too
    turns = []
    for group in groups(labels(image["echo"], image["slice"])):
        rows = image[group]
        next_line = np.diff(rows["line"]) != 0
        turns.append((rows["reversed"][1:] != rows["reversed"][:-1])[next_line])
    if (found := np.concatenate(turns)).sum() > len(found) / 2:
        raise echo_planar(raw.path)


def slab_warnings(raw: RawFile, image: np.ndarray) -> list[str]:
    """Refuse a 3D scan that counts its kz planes as slices, as ge_to_ismrmrd writes it."""
    if raw.placeholder_header or raw.space.matrix[2] == 1 or not image["slice"].any():
        return []
    first = image[image["echo"] == 0]
    central = [first[group][_nearest(first[group], 1)] for group in groups(first["slice"])]
    peaks = np.sqrt([line_energies(raw, row)[0] for row in central])
    # Slices are about equally bright, where k-space falls off steeply from its central plane.
    if np.quantile(peaks, 0.25) <= peaks.max() / 2:
        raise InputError(
            f"{raw.path.name} has the header of a 3D scan but counts its partitions as slices; "
            "export them as kspace_encode_step_2, or, for 2D slices, with an encoded matrix z of 1"
        )
    return ["the header describes a 3D scan, but the data look like 2D slices and were read so"]


def _nearest(rows: np.ndarray, count: int) -> np.ndarray:
    radius = offsets(rows, "line") ** 2 + offsets(rows, "partition") ** 2
    order = np.lexsort((rows["slice"], rows["partition"], rows["line"], radius))
    return np.sort(order[:count])


def _neighbours(raw: RawFile, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each pair of successive echoes, their common central lines as `(n, coil, x)`."""
    size, echoes = readout_size(raw.space.matrix[0], image), image["echo"].max() + 1
    budget = min(rows_per_block(image["coils"][0], size) // 8, 32 * echoes)
    rows = image[_nearest(image, max(budget, 2 * echoes))]
    profiles = to_image(on_grid(raw, rows, size).astype(np.complex128))
    place = labels(rows["slice"], rows["partition"], rows["line"])
    pairs = []
    for echo in range(1, echoes):
        before, after = (np.flatnonzero(rows["echo"] == e) for e in (echo - 1, echo))
        _, first, second = np.intersect1d(place[before], place[after], return_indices=True)
        pairs.append((profiles[before[first]], profiles[after[second]]))
    return pairs


def _slope(first: np.ndarray, second: np.ndarray) -> float:
    """How many samples the second echo lies past the first; NaN if that cannot be told."""
    product = (second * first.conj()).sum((0, 1))
    steps = product[1:] * product[:-1].conj()
    if abs(steps.sum()) <= _COHERENT * np.abs(steps).sum():
        return np.nan
    return float(np.angle(steps.sum())) * len(product) / (2 * np.pi)
