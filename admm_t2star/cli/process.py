"""Settings of the whole process, which a command may make and a library may not."""

import codecs
import ctypes
import io
import platform
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_HUGE_PAGES, _COLLAPSE = 14, 25
_SPELLINGS = {"λ": "lambda", "ρ": "rho", "π": "pi", "µ": "u", "μ": "u", "±": "+-", "×": "x"}
_SPELLINGS |= {"–": "-", "−": "-", "≤": "<=", "≥": ">=", "°": " deg"}


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed image to the system, only to fault it in again."""
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_MMAP_THRESHOLD, 32 * 2**20)
    mallopt(_TRIM_THRESHOLD, 512 * 2**20)
    mallopt(_ARENA_MAX, 1)


def use_huge_pages() -> None:
    """Move the heap, once it has grown, to pages of 2 MB. Only many slices repay the copy."""
    if platform.libc_ver()[0] != "glibc":
        return
    with suppress(OSError):
        if "[never]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            return
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            if line.endswith(b"[heap]"):
                start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
                heap = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
                for advice in (_HUGE_PAGES, _COLLAPSE):  # an older kernel declines the second
                    ctypes.CDLL(None).madvise(*heap, advice)


def return_freed_memory() -> None:
    """Give back what the slices left in the heap, where whole volumes cannot reuse it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Treat a scheduler's request to end, or a closed terminal, as Ctrl-C, which cleans up."""
    is_main = threading.current_thread() is threading.main_thread()
    asked = [getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP") if is_main]
    # A signal that is ignored, as under nohup, stays so.
    taken = [number for number in asked if number and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def spell_out_unprintable() -> None:
    """Let the output survive an encoding that lacks a character, as cp1252 lacks λ."""
    codecs.register_error("spell_out", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    plain = _SPELLINGS.get(character, unicodedata.normalize("NFKD", character)[0])
    return plain.encode("ascii", "backslashreplace").decode(), error.start + 1
