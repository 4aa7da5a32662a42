"""The labels and rotations that a Pulseq file attaches to its blocks."""

import numpy as np

from admm_t2star.io.pulseq.tables import Tables

_LONGEST_LIST = 256


class Extensions:
    """Follows each block's list of extensions, for all blocks at once."""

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
        """Its value in each block; None if it is never used. A block sets before it increments."""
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
