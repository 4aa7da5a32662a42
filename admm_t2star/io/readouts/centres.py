"""The centre of k-space and the direction of the readouts, as stated and as the data show them."""

from collections.abc import Mapping

import numpy as np

from admm_t2star.checks.kspace import off_centre_peak, warn_off_centre
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.fourier import to_image
from admm_t2star.io.readouts.grid_positions import (
    indices,
    line_energies,
    most_central,
    on_grid,
    readout_size,
)
from admm_t2star.io.readouts.grouping import labels, rows_per_block

_CENTRES = {"sample": "centre", "line": "line_centre", "partition": "partition_centre"}
# Below this, the phase between two echoes is too rough to measure a slope from.
_COHERENT = 0.8


def settle_centres(image: np.ndarray, given: Mapping[str, int], findings: Findings) -> None:
    """Sets the centres of `image` in place. A file's centre of 0 was never filled in."""
    unset = []
    for name, field in _CENTRES.items():
        last = image["samples"].max() - 1 if name == "sample" else image[name].max()
        if name in given:
            if given[name] > last:
                raise InputError(
                    f"--kspace-centre is beyond the last {name}; give {name}=0 to {name}={last}"
                )
            image[field] = given[name]
        elif name == "partition" and not np.ptp(image[name]):
            image[field] = image[name]
        elif not image[field].any() and last > 0:
            image[field] = image["samples"] // 2 if name == "sample" else (last + 1) // 2
            unset.append(name)
    if unset:
        found = f"the file names no central {' or '.join(unset)}; the middle one was taken"
        findings.warn("centre-guessed", found)


def check_stated_centres(
    raw: RawFile, image: np.ndarray, grid: tuple[int, int, int], findings: Findings
) -> None:
    """Warns if the first echo's energy peaks away from the centre that its rows state.

    To save reading every line, it searches an even spread of them, and those around the stated
    centre and around the brightest line.
    """
    first = image[image["echo"] == 0]
    budget = max(rows_per_block(first["coils"][0], grid[0]) // 3, 8)
    spread = np.arange(0, len(first), -(-len(first) // budget))
    chosen = np.union1d(most_central(first, budget), spread)
    if len(chosen) < len(first):
        best, moved = first[chosen[line_energies(raw, first[chosen]).argmax()]], first.copy()
        moved["line_centre"], moved["partition_centre"] = best["line"], best["partition"]
        chosen = np.union1d(chosen, most_central(moved, budget))
    rows = first[chosen]
    energy = np.abs(on_grid(raw, rows, grid[0])).max(1).astype(float) ** 2
    if not energy.any():
        raise all_zero()
    best, found = rows[energy.max(1).argmax()], {}
    if (peak := off_centre_peak(energy.max(0))) is not None:
        found["sample"] = best["centre"] + peak - grid[0] // 2, best["centre"]
    for counter, size in zip(("line", "partition"), grid[1:], strict=True):
        profile = np.zeros(size)
        np.maximum.at(profile, indices(rows, counter, size), energy.max(1))
        if off_centre_peak(profile) is not None:
            found[counter] = best[counter], best[f"{counter}_centre"]
    for name, (at, stated) in found.items():
        advice = f"if the header is wrong, give --kspace-centre {name}={at}"
        advice = "check the shim" if raw.from_sequence else advice
        warn_off_centre(at, stated, f"the {name}s", advice, findings)


def align_reversed(
    raw: RawFile, image: np.ndarray, times: np.ndarray | None, findings: Findings
) -> None:
    """Move the centre of reversed echoes, in place, by the whole samples that they are off.

    Files differ on whether the centre counts before or after the flip, and for an even length the
    two are one sample apart. A shift is a phase slope across the image; unlike the slope from a
    field gradient, it alternates with the direction and does not grow with the echo time.
    """
    echoes = image["echo"].max() + 1
    backwards = np.bincount(image["echo"], image["reversed"], echoes) > 0
    if not np.ptp(backwards * 1) or (image["reversed"] != backwards[image["echo"]]).any():
        return
    elapsed = np.arange(echoes) if times is None else times / np.ptp(times)
    design = np.diff(np.stack([backwards * 1.0, elapsed], 1), axis=0)
    sample = image[image["reversed"]][0]
    mirrored = int(sample["samples"] - 1 - 2 * sample["centre"])
    moved = 0
    for _ in range(2):  # a large shift is only measured well once most of it is gone
        slopes = np.array([_shift_between(*pair) for pair in _echo_pairs(raw, image)])
        known = np.isfinite(slopes)
        if known.sum() > 1 and np.linalg.matrix_rank(design[known]) == 2:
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
    if moved:
        found = f"the reversed echoes were moved by {-moved:+d} along the readout"
        findings.warn("echoes-shifted", found)


def first_two_echoes(raw: RawFile, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two echoes' central lines as `(n, coil, x)`; empty if there is only one echo."""
    return next(iter(_echo_pairs(raw, image[image["echo"] < 2])), (np.empty(0), np.empty(0)))


def _echo_pairs(raw: RawFile, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each pair of successive echoes, their common central lines as `(n, coil, x)`."""
    size, echoes = readout_size(raw.space.matrix[0], image), image["echo"].max() + 1
    budget = min(rows_per_block(image["coils"][0], size) // 8, 32 * echoes)
    rows = image[most_central(image, max(budget, 2 * echoes))]
    profiles = to_image(on_grid(raw, rows, size).astype(np.complex128))
    place = labels(rows["slice"], rows["partition"], rows["line"])
    pairs = []
    for echo in range(1, echoes):
        before, after = (np.flatnonzero(rows["echo"] == e) for e in (echo - 1, echo))
        _, first, second = np.intersect1d(place[before], place[after], return_indices=True)
        pairs.append((profiles[before[first]], profiles[after[second]]))
    return pairs


def _shift_between(first: np.ndarray, second: np.ndarray) -> float:
    """How many samples the second echo lies past the first; NaN if that cannot be told."""
    product = (second * first.conj()).sum((0, 1))
    steps = product[1:] * product[:-1].conj()
    if abs(steps.sum()) <= _COHERENT * np.abs(steps).sum():
        return np.nan
    return float(np.angle(steps.sum())) * len(product) / (2 * np.pi)
