"""Compares the direction of Cartesian readouts with a sample of their data."""

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.readouts.grid_positions import most_central, on_grid, readout_size
from admm_t2star.io.readouts.grouping import labels, rows_per_block
from admm_t2star.io.spectra import to_image

# Below this, the phase between two echoes is too rough to measure a slope from.
_COHERENT = 0.8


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
    if moved:
        found = f"the reversed echoes were moved by {-moved:+d} along the readout"
        findings.warn("echoes-shifted", found)


def first_two_echoes(raw: RawFile, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The central lines that both have, as `(n, coil, x)`; empty if there is no second echo."""
    return next(iter(_neighbours(raw, image[image["echo"] < 2])), (np.empty(0), np.empty(0)))


def _neighbours(raw: RawFile, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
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


def _slope(first: np.ndarray, second: np.ndarray) -> float:
    """How many samples the second echo lies past the first; NaN if that cannot be told."""
    product = (second * first.conj()).sum((0, 1))
    steps = product[1:] * product[:-1].conj()
    if abs(steps.sum()) <= _COHERENT * np.abs(steps).sum():
        return np.nan
    return float(np.angle(steps.sum())) * len(product) / (2 * np.pi)
