"""Settings of glibc's allocator. They hold for a whole process, so only our own make them."""

import ctypes
import mmap
import platform
from functools import cache
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_HUGE_PAGES = 14
# The largest allocation that glibc will serve from the heap, and the most that stays there unused.
_LARGEST, _KEPT = 32 * 2**20, 512 * 2**20


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed image to the system, only to fault it in again."""
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, _LARGEST)
        glibc.mallopt(_TRIM_THRESHOLD, _KEPT)
        glibc.mallopt(_ARENA_MAX, 1)


def use_huge_pages() -> None:
    """Grow the heap ahead of need, and ask for pages of 2 MB there. Only used pages take memory."""
    if glibc := _glibc():
        return_freed_memory()  # pages that are already there would stay small
        size = ctypes.c_size_t(_LARGEST - 2**20)
        pieces = [glibc.malloc(size) for _ in range(_KEPT // _LARGEST)]
        for piece in filter(None, pieces):
            start = ctypes.c_void_p(piece - piece % mmap.PAGESIZE)
            glibc.madvise(start, ctypes.c_size_t(size.value + mmap.PAGESIZE), _HUGE_PAGES)
            glibc.free(ctypes.c_void_p(piece))


def return_freed_memory() -> None:
    """Give back what the slices left in the heap, where whole volumes cannot reuse it."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@cache
def _glibc() -> Any:
    if platform.libc_ver()[0] != "glibc":
        return None
    library = ctypes.CDLL(None)
    library.malloc.restype = ctypes.c_void_p
    return library
