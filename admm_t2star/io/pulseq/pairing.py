"""Tells which readout of a sequence each row of a scanner file is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.pulseq.playout import Playout

# A scanner stores a readout in several pieces only if it has more samples than this.
_LONGEST_WHOLE = 1000
# Seconds after an excitation from which a receiver without gradients hears only noise.
_SILENT_AFTER = 1.0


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
