"""Keeps two runs from writing the same files, by locks that the system drops when a run dies.

Each name locks one byte of a single hidden file, so runs on different scans can share a folder.
"""

import errno
import hashlib
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from admm_t2star.errors import InputError

LOCK_FILE = ".admm-t2star.lock"
# Byte 0 lets one run at a time take names or remove the file. Old NFS locks end at 2**31.
_TURN, _NAME_BYTES = 0, 2**31 - 2


class _LockFile:
    """A process opens it only once, since closing it a second time would drop all its locks."""

    def __init__(self, folder: Path) -> None:
        self._path, self._held = folder / LOCK_FILE, set[int]()
        self._made = [path for path in (folder, *folder.parents) if not path.exists()]
        self._file: int | None = None

    def take(self, names: Iterable[str]) -> bool:
        """Takes all the names, or none if another process has one."""
        wanted = set(map(_byte_of, names)) - self._held
        file = self._await_turn()
        try:
            if all(_lock(file, byte) for byte in wanted):
                self._held |= wanted
                return True
            for byte in wanted:
                _unlock(file, byte)
            return False
        finally:
            _unlock(file, _TURN)

    def release(self) -> None:
        """The last run to leave removes the file, and the folders that were made only for it."""
        if self._file is not None:
            with suppress(OSError):
                if sys.platform != "win32":
                    _lock(self._file, _TURN, wait=True)
                    if self._is_current() and _lock(self._file, _TURN + 1, _NAME_BYTES):
                        self._path.unlink()
            os.close(self._file)
        with suppress(OSError):
            if sys.platform == "win32":  # which refuses while another run has it open
                self._path.unlink()
            for folder in self._made:
                folder.rmdir()

    def _await_turn(self) -> int:
        for _ in range(10):  # a run that ends meanwhile may remove the file, or the folder
            with suppress(FileNotFoundError):
                if self._file is None:
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                _lock(self._file, _TURN, wait=True)
                if self._is_current():
                    return self._file
                os.close(self._file)
                self._file, self._held = None, set()
        raise FileNotFoundError(self._path)

    def _is_current(self) -> bool:
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._file or 0), self._path.stat())
        return False


_guard = threading.Lock()
_files: dict[str, _LockFile] = {}
_open_blocks = 0


@contextmanager
def holding_claims() -> Iterator[None]:
    """Claims that this process makes within the block last until the outermost such block ends."""
    global _open_blocks
    with _guard:
        _open_blocks += 1
    try:
        yield
    finally:
        with _guard:
            _open_blocks -= 1
            while _files and not _open_blocks:
                _files.popitem()[1].release()


def claim(folder: Path, names: Iterable[str]) -> None:
    """Reserves these names in the folder, or refuses. It does nothing outside `holding_claims`."""
    # If the folder cannot be written to, the writing itself will say so.
    with _guard, suppress(OSError):
        real = os.path.realpath(folder)
        if _open_blocks and not _files.setdefault(real, _LockFile(Path(real))).take(names):
            raise InputError(
                f"another run is writing these files in {folder}; wait until it ends, or choose "
                "another folder"
            )


def _byte_of(name: str) -> int:
    digest = hashlib.sha256(os.fsencode(name)).digest()
    return _TURN + 1 + int.from_bytes(digest) % _NAME_BYTES


def _lock(file: int, start: int, length: int = 1, wait: bool = False) -> bool:
    """False only if another process has these bytes. A file system without locks grants all."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file, start, os.SEEK_SET)
            msvcrt.locking(file, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, length)
        else:
            import fcntl

            # Unlike those of flock, these locks do not pass to forked workers.
            fcntl.lockf(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), length, start)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _unlock(file: int, byte: int) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file, byte, os.SEEK_SET)
            msvcrt.locking(file, msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_UN, 1, byte)
