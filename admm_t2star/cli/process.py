"""Settings of the whole process, which a command may make and a library may not."""

import codecs
import io
import math
import signal
import sys
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_SPELLINGS = {"λ": "lambda", "ρ": "rho", "π": "pi", "µ": "u", "μ": "u", "±": "+-", "×": "x"}
_SPELLINGS |= {"–": "-", "−": "-", "≤": "<=", "≥": ">=", "°": " deg"}
# `timeout` and job schedulers signal both a process and its group, which is one request.
_REPEAT_SECONDS = 5


class Signalled(KeyboardInterrupt):
    """A request to end. As Ctrl-C does, it passes every `except Exception` and cleans up.

    Attributes:
        status: The shell's exit status for the signal, such as 143 for SIGTERM.
    """

    def __init__(self, number: int) -> None:
        self.status = 128 + number


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Raise `Signalled` on a scheduler's request to end, or when the terminal is closed."""
    last = -math.inf

    def unwind(number: int, _: object) -> None:
        nonlocal last
        if time.monotonic() > last + _REPEAT_SECONDS:
            last = time.monotonic()
            raise Signalled(number)

    is_main = threading.current_thread() is threading.main_thread()
    asked = [getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP") if is_main]
    # A signal that is ignored, as under nohup, stays so.
    taken = [number for number in asked if number and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def hidden(module: str) -> Iterator[None]:
    """Makes importing `module` fail within the block, unless it has been imported already."""
    is_new = module not in sys.modules
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if is_new:
            del sys.modules[module]


def keep_progress_bars_local() -> None:
    """tqdm's own lock is a named semaphore, which macOS reports as leaked after a quick exit."""
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())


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
