"""Slices in forked processes, which share no interpreter lock.

A fork inherits the job as it is. So nothing is imported again, a script needs no `__main__` guard,
and a prior that was defined in a notebook need not be pickled.
"""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from admm_t2star.parallel.heap import keep_large_arrays_too, return_freed_memory

Item = tuple[int, Any]
_DIED = "its process died, most likely for lack of memory; lower --retained-signal"
_job: Callable[[Any], Any]


def can_fork() -> bool:
    """Only Linux forks safely, and the worker of another pool may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@dataclass(frozen=True)
class ProcessPool:
    """Runs slices in this many processes of one thread each."""

    workers: int

    def run(self, job: Callable[[Any], Any], items: Iterable[Item]) -> Generator[Item, None, None]:
        """Yields each index as it finishes, with its result or the exception that it raised.

        If a worker dies, the slices under way run again. Each further death halves the workers, in
        case memory is short, and a slice that kills the only worker fails by itself.
        """
        remaining, again, workers, deaths = iter(items), deque[Item](), self.workers, 0
        while True:
            pending: dict[Future[Any], Item] = {}
            try:
                with _executor(job, workers) as executor:
                    # One slice waits, so that no worker waits for the next to be read.
                    capacity = workers + (workers > 1)
                    while True:
                        while len(pending) < capacity and (again or _refill(again, remaining)):
                            future = executor.submit(_run, again[0][1])
                            pending[future] = again.popleft()
                        if not pending:
                            return
                        for future in wait(pending, return_when=FIRST_COMPLETED).done:
                            if isinstance(error := future.exception(), BrokenProcessPool):
                                raise error
                            yield pending.pop(future)[0], error or future.result()
            except BrokenProcessPool:
                if workers == 1 and pending:
                    yield pending.popitem()[1][0], MemoryError(_DIED)
                again.extend(pending.values())
                workers, deaths = max(workers // 2, 1) if deaths else workers, deaths + 1


def _refill(queue: deque[Item], remaining: Iterator[Item]) -> bool:
    if (item := next(remaining, None)) is not None:
        queue.append(item)
    return item is not None


@contextmanager
def _executor(job: Callable[[Any], Any], workers: int) -> Iterator[ProcessPoolExecutor]:
    """The workers watch a pipe, and end when this block or this process does, however it ends."""
    watched, held = os.pipe()
    context = multiprocessing.get_context("fork")
    with ExitStack() as stack:
        stack.callback(os.close, watched)
        executor = ProcessPoolExecutor(workers, context, _start, (job, watched, held))
        stack.callback(executor.shutdown, cancel_futures=True)
        stack.callback(os.close, held)
        with warnings.catch_warnings():
            # Python warns of other threads. The workers use none of their locks, nor torch's team.
            warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
            executor.submit(int)  # forks them all now, before any thread reads the scan
        yield executor


def _start(job: Callable[[Any], Any], watched: int, held: int) -> None:
    global _job
    _job = job
    os.close(held)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    torch.set_num_threads(1)
    return_freed_memory()  # the parent's, which would have to be copied to be reused
    keep_large_arrays_too()

    def end_with_parent() -> None:
        os.read(watched, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(item: Any) -> Any:
    return _job(item)
