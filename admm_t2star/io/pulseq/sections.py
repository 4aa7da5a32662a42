"""The sections of a Pulseq file, as tables in hertz, metres and seconds, and its extensions."""

import hashlib
import re
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError

# The leading columns of each table after its id, by the first minor version that has them.
_COLUMNS = {
    "BLOCKS": {2: "duration rf gx gy gz adc", 3: "duration rf gx gy gz adc extension"},
    "RF": {
        2: "amplitude magnitude phase delay frequency",
        4: "amplitude magnitude phase times delay frequency",
        5: "amplitude magnitude phase times centre delay ppm phase_ppm frequency",
    },
    "GRADIENTS": {
        2: "amplitude shape delay",
        4: "amplitude shape times delay",
        5: "amplitude first last shape times delay",
    },
    "TRAP": {2: "amplitude rise flat fall delay"},
    "ADC": {2: "samples dwell delay"},
    "DELAYS": {2: "delay"},
    "EXTENSIONS": {2: "kind event next"},
}
_SECONDS = dict.fromkeys(("delay", "centre", "rise", "flat", "fall"), 1e-6) | {"dwell": 1e-9}
_LARGEST_ID = 2**24
_BINARY_START = b"\x01pulseq\x02"
# Triggers and RF shims are not read, but they move no sample.
_KNOWN_EXTENSIONS = {"LABELSET", "LABELINC", "ROTATIONS", "DELAYS", "TRIGGERS", "RF_SHIMS"}
_LONGEST_LIST = 256


@dataclass(frozen=True)
class Tables:
    """A parsed file.

    Attributes:
        version: The minor version of the format.
        definitions: The words after each name.
        blocks: In the order of playing.
        events: By section. Row n is the event of id n, and NaN where there is none.
        rf_uses: The initial of each pulse's stated use, by id.
        extensions: By name, its number and the words of each of its events.
        shapes: The text of each shape.
        signature: The hash that the file states for itself.
        checksums: The hashes of its text, with either kind of line end.
    """

    version: int
    definitions: dict[str, list[str]]
    blocks: np.ndarray
    events: dict[str, np.ndarray]
    rf_uses: dict[int, str]
    extensions: dict[str, tuple[int, dict[int, list[str]]]]
    shapes: dict[int, str]
    signature: str | None
    checksums: set[str]

    def numbers(self, name: str) -> np.ndarray:
        """A definition's values, if they are all positive numbers; else none."""
        try:
            values = np.array(self.definitions.get(name, []), float)
        except ValueError:
            return np.empty(0)
        return values if (np.isfinite(values) & (values > 0)).all() else np.empty(0)

    def raster(self, name: str, default: float) -> float:
        return float(next(iter(self.numbers(name)), default))

    def shape(self, number: float) -> np.ndarray:
        """A shape's samples. Compressed, it holds their steps, where "x x n" is n + 2 times x."""
        count, *stored = map(float, self.shapes[int(number)].split())
        limits.check_size("samples in a shape", int(count), _LARGEST_ID)
        if len(stored) == count and self.version >= 4:
            return np.array(stored)
        steps, runs, index = [], [], 0
        while index < len(stored):
            is_run = index + 2 < len(stored) and stored[index] == stored[index + 1]
            steps.append(stored[index])
            runs.append(int(stored[index + 2]) + 2 if is_run else 1)
            index += 3 if is_run else 1
        if sum(runs) != count:
            raise ValueError(f"shape {number:g} does not have its {count:g} samples")
        return np.repeat(steps, runs).cumsum()


def read_tables(path: Path) -> Tables:
    if path.stat().st_size > limits.MAX_SEQUENCE_BYTES:
        raise InputError(f"{path.name} is too large to be a Pulseq file; check --seq")
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
    if content.startswith((_BINARY_START, _BINARY_START[::-1])):
        raise InputError(
            f"{path.name} is a binary Pulseq file (.bseq), which cannot be read here; write the "
            "sequence as text with Pulseq's seq.write, and give that .seq file"
        )
    signed = content.partition(b"\n[SIGNATURE]")[0]
    parts = re.split(r"\n\[([A-Z]+)\]", re.sub(r"\n#.*", "\n", "\n" + content.decode("latin-1")))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    if not {"VERSION", "BLOCKS"} <= sections.keys():
        raise InputError(f"{path.name} is not a Pulseq file; give --seq the .seq that was played")
    major, minor = (int(_words(sections["VERSION"])[name][0]) for name in ("major", "minor"))
    if major != 1 or not 2 <= minor <= 5:
        raise InputError(f"{path.name} is Pulseq {major}.{minor}; write it as version 1.2 to 1.5")
    definitions = _words(sections.get("DEFINITIONS", ""))
    if unknown := sorted({*definitions.get("RequiredExtensions", [])} - _KNOWN_EXTENSIONS):
        raise InputError(
            f"{path.name} requires the Pulseq extension {', '.join(unknown)}, which this release "
            "does not know; upgrade admm-t2star, or write the sequence without it"
        )

    lists, *kinds = re.split(r"\nextension +(\w+) +(\d+)", sections.get("EXTENSIONS", ""))
    sections["EXTENSIONS"] = lists
    tables = {name: _table(sections.get(name, ""), name, minor) for name in _COLUMNS}
    blocks = tables.pop("BLOCKS")
    limits.check_size("blocks", len(blocks), _LARGEST_ID)
    shapes = re.split(r"shape_id\s+(\d+)\s+num_samples", sections.get("SHAPES", ""))
    pulses = _words(sections.get("RF", "")) if minor >= 5 else {}
    return Tables(
        version=minor,
        definitions=definitions,
        blocks=blocks,
        events={name: _by_id(table) for name, table in tables.items()},
        rf_uses={int(number): words[-1] for number, words in pulses.items()},
        extensions={
            name: (int(number), {int(key): words for key, words in _words(text).items()})
            for name, number, text in zip(kinds[::3], kinds[1::3], kinds[2::3], strict=True)
        },
        shapes=dict(zip(map(int, shapes[1::2]), shapes[2::2], strict=True)),
        signature=next(iter(_words(sections.get("SIGNATURE", "")).get("Hash", [])), None),
        checksums={
            hashlib.md5(text, usedforsecurity=False).hexdigest()
            for text in (signed, signed.replace(b"\n", b"\r\n"))
        },
    )


def _words(text: str) -> dict[str, list[str]]:
    return {words[0]: words[1:] for words in map(str.split, text.splitlines()) if words}


def _table(text: str, section: str, version: int) -> np.ndarray:
    layouts = _COLUMNS[section]
    names = ["id", *layouts[max(first for first in layouts if first <= version)].split()]
    dtype = np.dtype([(name, "u4" if section == "BLOCKS" else "f8") for name in names])
    if not text.strip():
        return np.zeros(0, dtype)
    table = np.loadtxt(StringIO(text), dtype, usecols=range(len(names)), ndmin=1)
    for name in _SECONDS.keys() & names:
        table[name] *= _SECONDS[name]
    return table


def _by_id(table: np.ndarray) -> np.ndarray:
    ids = table["id"].astype(np.int64)
    limits.check_size("events of one kind", ids.max(initial=0) + 1, _LARGEST_ID)
    rows = np.full(ids.max(initial=0) + 1, np.nan, table.dtype)
    rows[ids] = table
    return rows


class Extensions:
    """The labels and rotations that a file attaches to its blocks, for all blocks at once."""

    def __init__(self, tables: Tables) -> None:
        self._kinds, self._count = tables.extensions, len(tables.blocks)
        entries = tables.blocks["extension"] if tables.version >= 3 else np.zeros(self._count, int)
        blocks, found = np.arange(self._count), []
        for _ in range(_LONGEST_LIST):
            blocks, entries = blocks[entries > 0], entries[entries > 0]
            rows = tables.events["EXTENSIONS"][entries]
            found.append(np.stack([blocks, rows["kind"], rows["event"]]).astype(np.int32))
            entries = rows["next"].astype(np.int32)
            if not entries.any():
                break
        else:
            raise ValueError("a list of extensions does not end")
        self._attached = np.concatenate(found, 1)

    def label(self, name: str) -> np.ndarray | None:
        """A label's value in each block, or None if unused. A block sets before it increments."""
        (set_at, set_to), (raised_at, raised_by) = (
            self._changes(kind, name) for kind in ("LABELSET", "LABELINC")
        )
        if not len(set_at) and not len(raised_at):
            return None
        steps = np.bincount(raised_at, raised_by, self._count).astype(np.int64)
        total = steps.cumsum()
        base, latest = np.zeros(self._count + 1, np.int64), np.zeros(self._count, np.int64)
        base[set_at + 1], latest[set_at] = set_to - (total - steps)[set_at], set_at + 1
        return base[np.maximum.accumulate(latest)] + total

    def rotations(self) -> tuple[np.ndarray, np.ndarray]:
        """`(n, 3, 3)` matrices, of which the first is the identity, and each block's index."""
        blocks, events, words = self._events("ROTATIONS")
        used, index = np.unique(events, return_inverse=True)
        chosen = np.zeros(self._count, np.int32)
        chosen[blocks] = index + 1
        if not len(used):
            return np.eye(3)[None], chosen
        from scipy.spatial.transform import Rotation  # slow to import

        quaternions = np.array([[1, 0, 0, 0], *(words[event] for event in used.tolist())], float)
        return Rotation.from_quat(np.roll(quaternions, -1, 1)).as_matrix(), chosen

    def _events(self, kind: str) -> tuple[np.ndarray, np.ndarray, dict[int, list[str]]]:
        number, words = self._kinds.get(kind, (-1, {}))
        blocks, _, events = self._attached[:, self._attached[1] == number]
        return blocks, events, words

    def _changes(self, kind: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        blocks, events, words = self._events(kind)
        values = {event: int(text[0]) for event, text in sorted(words.items()) if text[1] == name}
        mine = np.isin(events, list(values))
        places = np.searchsorted(list(values), events[mine])
        return blocks[mine], np.array(list(values.values()), np.int64)[places]
