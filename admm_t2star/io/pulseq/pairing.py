"""Tells which readout of a sequence each row of a scanner file is.

The pairs then show whether the sequence is the one that the file was acquired with.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.checks.kspace import are_lines_out_of_order, is_mirror_image
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.formats.raw_file import RawFile, kept_samples
from admm_t2star.io.fourier import to_image
from admm_t2star.io.pulseq.playout import Playout
from admm_t2star.io.readouts.centres import first_two_echoes
from admm_t2star.io.readouts.grid_positions import offsets, on_grid, readout_size
from admm_t2star.io.readouts.grouping import same_shape_batches

# A scanner stores a readout in several pieces only if it has more samples than this.
_LONGEST_WHOLE = 1000
# Seconds after an excitation from which a receiver without gradients hears only noise.
_SILENT_AFTER = 1.0
_COUNTERS = {"LIN": "line", "PAR": "partition", "ECO": "echo"}
# The order of lines is checked in a central square of twice one of these sides.
_HALF_WIDTHS = (8, 7, 6)


def wrong_sequence(raw: RawFile, playout: Playout, reason: str) -> InputError:
    return InputError(
        f"the sequence {playout.path.name} does not belong to {raw.path.name}: {reason}; "
        "give --seq the file that was played"
    )


def kinds(playout: Playout) -> tuple[np.ndarray, np.ndarray]:
    """Which readouts are noise, and which others are no part of an image."""
    readouts = playout.readouts
    still = ~readouts["step"].any(1) & (readouts["bend"] == 0)
    noise = playout.flagged("NOISE") | (readouts["excitation"] == 0)
    noise |= still & (readouts["delay"] > _SILENT_AFTER)
    return noise, ~noise & (still | playout.flagged("NAV") | playout.flagged("OFF"))


def paired(raw: RawFile, playout: Playout) -> tuple[RawFile, np.ndarray, np.ndarray]:
    """Matches the rows of a file with the readouts of a sequence, by their order and lengths.

    The scanner or a converter may have left out the noise and the navigators.

    Returns:
        The file with one row for each readout, whose `source` is its own index.
        Each row's index in the sequence, or -1 for noise that the scanner added.
        Which play of the sequence each row belongs to, from 0.
    """
    table, samples = raw.table, playout.readouts["samples"]
    noise, navigator = kinds(playout)
    for stored, played, play in _candidates(table, playout, noise, navigator):
        starts = _first_pieces(table["samples"][stored], samples[played])
        if starts is None or (table["noise"][stored[starts]] & ~noise[played]).any():
            continue
        index, plays = np.full(len(table), -1), np.zeros(len(table), int)
        index[stored[starts]], plays[stored[starts]] = played, play
        kept = np.flatnonzero((index >= 0) | ~np.isin(np.arange(len(table)), stored))
        rows, index = table[kept], index[kept]
        rows["source"] = np.arange(len(rows))
        rows["samples"] = np.where(index >= 0, samples[index], rows["samples"])
        return replace(raw, table=rows, fetch=partial(_joined, raw, kept)), index, plays[kept]
    raise wrong_sequence(
        raw,
        playout,
        f"it acquires {_counted(samples[~noise & ~navigator])}, and the file holds "
        f"{_counted(table['samples'][~table['noise']])}",
    )


def _candidates(
    table: np.ndarray, playout: Playout, noise: np.ndarray, navigator: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Rows of the file, the sequence's readouts that they may be, and the play of each readout."""
    samples = playout.readouts["samples"]
    # The label ONCE is 1 for blocks of the first play alone, and 2 for those of the last.
    once = playout.labels.get("ONCE", np.zeros(len(samples), int))
    held = table["samples"][~table["noise"]].sum(dtype=int)
    omissions = (np.zeros_like(noise), navigator, noise, noise | navigator)
    counts = {1}
    for left_out in omissions:
        if each := samples[~left_out & (once == 0)].sum():
            counts.add(max(int((held - samples[~left_out & (once != 0)].sum()) // each), 1))
    for count in sorted(counts):
        play, index = np.divmod(np.arange(count * len(samples)), len(samples))
        is_played = np.select(
            [once[index] == 1, once[index] == 2], [play == 0, play == count - 1], True
        )
        last_noise = np.flatnonzero(table["noise"])[::-1][: noise[index[is_played]].sum()]
        own_noise = np.isin(np.arange(len(table)), last_noise)
        for stored in map(np.flatnonzero, (~table["noise"] | own_noise, ~table["noise"])):
            for left_out in omissions:
                kept = is_played & ~left_out[index]
                yield stored, index[kept], play[kept]


def _first_pieces(stored: np.ndarray, played: np.ndarray) -> np.ndarray | None:
    """The stored row at which each played readout starts; None if their lengths do not fit."""
    if np.array_equal(stored, played):
        return np.arange(len(stored))
    if not len(played) or stored.sum() != played.sum():
        return None
    ends = np.searchsorted(stored.cumsum(), played.cumsum()) + 1
    pieces = np.diff(ends, prepend=0)
    if not ((pieces == 1) | ((pieces > 1) & (played > _LONGEST_WHOLE))).all():
        return None
    return ends - pieces if np.array_equal(np.repeat(played / pieces, pieces), stored) else None


def _joined(raw: RawFile, first_pieces: np.ndarray, rows: np.ndarray) -> np.ndarray:
    first = first_pieces[rows["source"]]
    count = rows["samples"][0] // raw.table["samples"][first[0]]
    pieces = [raw.fetch(raw.table[first + piece]) for piece in range(count)]
    return pieces[0] if count == 1 else np.concatenate(pieces, -1)


def _counted(samples: np.ndarray) -> str:
    lengths = " or ".join(map(str, np.unique(samples)[:3])) or "no"
    return f"{len(samples)} readouts of {lengths} samples"


def is_signed(raw: RawFile, playout: Playout, findings: Findings) -> bool:
    """Whether the scanner recorded the hash of this very file. Another file's hash is refused."""
    stated = playout.tables.signature
    if raw.signature is None:
        return False
    if raw.signature in playout.tables.checksums:
        return True
    if stated is not None and len(stated) == len(raw.signature) and stated != raw.signature:
        raise wrong_sequence(raw, playout, f"the scanner recorded the signature {raw.signature}")
    findings.warn(
        "sequence-differs",
        f"the text of {playout.path.name} is not what the scanner played",
        "if it was edited, check the echo times and the voxel size",
    )
    return False


def compare_headers(
    raw: RawFile, playout: Playout, rows: np.ndarray, index: np.ndarray, findings: Findings
) -> None:
    """Compares the file's own counters and dwell time of `rows` with the readouts `index`."""
    if np.ptp(rows["echo"]):  # else the scanner ignored the labels, and its counters mean nothing
        for label, counter in _COUNTERS.items():
            comparable = label in playout.labels and np.ptp(rows[counter])
            if comparable and np.ptp(rows[counter] - playout.labels[label][index]):
                raise wrong_sequence(
                    raw, playout, f"its labels are not the file's {counter} counters"
                )
    stated, played = rows["dwell"], 1e6 * playout.readouts["dwell"][index]
    # Siemens files, also as ISMRMRD, give a dwell time from the header, which is a placeholder.
    if not raw.conjugate and stated.all() and not np.allclose(stated, played, rtol=0.01):
        findings.warn(
            "sequence-differs",
            f"the file's dwell time is {stated[0]:g} µs and the sequence's {played[0]:g} µs",
            "check that --seq is the sequence that was played",
        )


def compare_samples(raw: RawFile, playout: Playout, readouts: np.ndarray, fov: np.ndarray) -> None:
    """Refuses a sequence if the samples do not look like k-space where it has placed them.

    Args:
        readouts: The sequence's readout for each row of the file.
        fov: Metres along the sequence's axes; 0 for one that is not encoded.
    """
    image = raw.table[raw.table["image"]]
    first = image[image["echo"] == 0]
    peaks, places = np.zeros(len(first)), np.zeros((len(first), 3))
    for batch in same_shape_batches(first, least_coils=8):  # the positions need room too
        row = first[batch[0]]
        magnitude = np.abs(raw.samples(first[batch])).max(1)[:, :: -1 if row["reversed"] else 1]
        points = playout.positions(readouts[first["source"][batch]])[:, kept_samples(row)]
        peaks[batch] = magnitude.max(1)
        places[batch] = points[np.arange(len(batch)), magnitude.argmax(1)]
    # Field gradients move the peak too, so this allows twice as much as a warning would.
    reach = np.maximum(np.abs(readouts["first"][first["source"]]).max(0) * fov / 8, 4)
    central = (np.abs(places) * fov <= reach).all(1)
    if peaks.max() > 1.5 * peaks[central].max(initial=0):
        raise wrong_sequence(
            raw, playout, "the strongest signal is not where it has the centre of k-space"
        )
    if raw.trajectories is not None:
        return
    if is_mirror_image(*first_two_echoes(raw, image)):
        raise wrong_sequence(raw, playout, "it reads the second echo in the other direction")
    # Two undersampled designs of one protocol have the same readouts, and cross the centre at
    # nearly the same time. Only the order of their lines tells them apart.
    if (centre := _full_centre(raw, first)) is not None and are_lines_out_of_order(centre):
        raise wrong_sequence(raw, playout, "the central lines do not fit each other in its order")


def _full_centre(raw: RawFile, rows: np.ndarray) -> np.ndarray | None:
    """`(coil, ky, kz, x)` of the largest square that is fully sampled."""
    steps = np.stack([offsets(rows, name) for name in ("line", "partition")], 1)
    for half in _HALF_WIDTHS:
        inside = np.flatnonzero(((steps >= -half) & (steps < half)).all(1))
        places, first = np.unique(steps[inside] @ [2 * half, 1], return_index=True)
        if len(places) == 4 * half**2:
            chosen, order = np.unique(inside[first], return_inverse=True)
            size = readout_size(raw.space.matrix[0], rows)
            data = to_image(on_grid(raw, rows[chosen], size)[order].astype(np.complex128))
            return np.moveaxis(data.reshape(2 * half, 2 * half, -1, size), 2, 0)
    return None
