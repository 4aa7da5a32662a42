"""Tells which readout of a sequence each row of a scanner file is."""

from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.formats.pulseq.playout import Playout
from admm_t2star.io.formats.raw_file import RawFile

# Scanners store only longer readouts than this in several pieces.
_LONGEST_WHOLE = 1000
# Seconds after an excitation from which a receiver without gradients hears only noise.
_SILENT_AFTER = 1.0


def foreign(raw: RawFile, playout: Playout, reason: str) -> InputError:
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


def paired(raw: RawFile, playout: Playout) -> tuple[RawFile, np.ndarray]:
    """The file with one row for each readout, whose `source` is its own index, and for each row
    the index in the sequence: -1 for noise that the scanner added.

    The scanner or a converter may also have left out the noise and the navigators.
    """
    table, samples = raw.table, playout.readouts["samples"]
    noise, navigator = kinds(playout)
    last_noise = np.flatnonzero(table["noise"])[::-1][: noise.sum()]
    own_noise = np.isin(np.arange(len(table)), last_noise)
    for stored in map(np.flatnonzero, (~table["noise"] | own_noise, ~table["noise"])):
        for left_out in (np.zeros_like(noise), navigator, noise, noise | navigator):
            played = np.flatnonzero(~left_out)
            starts = _first_pieces(table["samples"][stored], samples[played])
            if starts is None or (table["noise"][stored[starts]] & ~noise[played]).any():
                continue
            index = np.full(len(table), -1)
            index[stored[starts]] = played
            kept = np.flatnonzero((index >= 0) | ~np.isin(np.arange(len(table)), stored))
            rows, index = table[kept], index[kept]
            rows["source"] = np.arange(len(rows))
            rows["samples"] = np.where(index >= 0, samples[index], rows["samples"])
            return replace(raw, table=rows, fetch=partial(_joined, raw, kept)), index
    raise foreign(
        raw,
        playout,
        f"it acquires {_counted(samples[~noise & ~navigator])}, and the file holds "
        f"{_counted(table['samples'][~table['noise']])}",
    )


def _first_pieces(stored: np.ndarray, played: np.ndarray) -> np.ndarray | None:
    """From the lengths of both, the row at which each readout starts; None if they do not fit."""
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
