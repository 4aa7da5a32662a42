"""Settings of glibc's allocator. They affect a whole process, so only the command and
its workers apply them, and never a caller's own process.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8
_USUAL_MMAP_MAX = 2**16


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed image to the system, only to fault it in again."""
    _set({_MMAP_THRESHOLD: 32 * 2**20, _TRIM_THRESHOLD: 512 * 2**20, _ARENA_MAX: 1})


def keep_large_arrays_too() -> None:
    """Keep freed arrays of any size, since each slice allocates its coil images several times."""
    keep_freed_memory()
    _set({_MMAP_MAX: 0})


def return_freed_memory() -> None:
    """Give back what the slices left in the heap, where whole volumes cannot reuse it."""
    _set({_MMAP_MAX: _USUAL_MMAP_MAX})
    trim()


def trim() -> None:
    """Give back the heap's free pages. It changes no setting, so a library may call it too."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _set(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for option in options.items():
            ctypes.CDLL(None).mallopt(*option)
