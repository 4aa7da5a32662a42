"""A list on disk, so that a cohort's slices take no memory between their draws."""

import mmap
import os
import pickle
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

Item = TypeVar("Item")


class StoredList(Generic[Item]):
    """Items in a nameless file, which no kill leaves behind. Other processes may read it too.

    Args:
        folder: Where the file goes; None means the system's place for temporary files.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._ends = folder, [0]
        self._named: Path | None = None
        self._take(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def __len__(self) -> int:
        return len(self._ends) - 1

    def append(self, item: Item) -> None:
        pickle.dump(item, self._file)
        self._file.flush()
        self._ends.append(self._file.tell())

    def __getitem__(self, index: int) -> Item:
        # Forked workers share the file's position, so they cannot seek.
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            return pickle.loads(whole[self._ends[index] : self._ends[index + 1]])

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process inherits no open file, so it gets a copy that has a name."""
        if self._named is None:
            descriptor, name = tempfile.mkstemp(dir=self._folder)
            self._named = Path(name)
            weakref.finalize(self, _remove, self._named, os.getpid())
            with os.fdopen(descriptor, "wb") as copy:
                self._file.seek(0)
                shutil.copyfileobj(self._file, copy)
        return {name: value for name, value in vars(self).items() if name != "_file"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take(state["_named"].open("rb"))

    def _take(self, file: IO[bytes]) -> None:
        self._file = file
        weakref.finalize(self, file.close)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
