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
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from admm_t2star.parallel.heap import keep_large_arrays_too, return_freed_memory
from admm_t2star.parallel.pool import Indexed, Job, Pool

_DIED = "its process died, most likely for lack of memory; lower --retained-signal"
_job: Job


def can_fork() -> bool:
    """Only Linux forks safely, and the worker of another pool may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@dataclass(frozen=True)
class ProcessPool:
    """Runs slices in `workers` processes of one thread each."""

    workers: int

    def run(self, job: Job, items: Iterable[Indexed]) -> Generator[Indexed, None, None]:
        """Yields each index as it finishes, with its result or the exception that it raised.

        If a worker dies, the slices under way run again. Each further death halves the workers, in
        case memory is short, and a slice that kills the only worker fails by itself.
        """
        remaining, unfinished, workers, deaths = iter(items), dict[int, Any](), self.workers, 0

        def to_run() -> Iterator[Indexed]:
            yield from list(unfinished.items())
            for index, item in remaining:
                unfinished[index] = item
                yield index, item

        while True:
            try:
                with _forked_pool(job, workers) as pool:
                    for index, outcome in pool.run(_run_inherited_job, to_run()):
                        died = isinstance(outcome, BrokenProcessPool)
                        if not died or workers == 1:
                            del unfinished[index]
                            yield index, MemoryError(_DIED) if died else outcome
                        if died:
                            raise outcome
                    return
            except BrokenProcessPool:
                workers, deaths = max(workers // 2, 1) if deaths else workers, deaths + 1


@contextmanager
def _forked_pool(job: Job, workers: int) -> Iterator[Pool]:
    """The workers watch a pipe, and end when this block or this process does, however it ends."""
    watched, held = os.pipe()
    context = multiprocessing.get_context("fork")
    with ExitStack() as stack:
        stack.callback(os.close, watched)
        executor = ProcessPoolExecutor(workers, context, _start, (job, watched, held))
        stack.callback(executor.shutdown, cancel_futures=True)
        stack.callback(os.close, held)
        with warnings.catch_warnings():
            # Forking beside other threads is safe here: the workers need none of their locks.
            warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
            executor.submit(int)  # forks them all now, before any thread reads the scan
        # A single worker gets one slice at a time, so the slice that kills it is known.
        yield Pool(executor, lambda: workers if workers > 1 else 0, 1)


def _start(job: Job, watched: int, held: int) -> None:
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


def _run_inherited_job(item: Any) -> Any:
    return _job(item)
