"""Slices in processes, which share no interpreter lock."""

import sys
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from queue import SimpleQueue
from typing import Any

import torch

from admm_t2star.parallel import machine
from admm_t2star.parallel.pool import MOST_THREADS, Indexed, Job, Pool, thread_pool
from admm_t2star.parallel.workers import ForkedWorker, SpawnedWorker, Worker, WorkerDied, pickled

_DIED = "its process died, most likely for lack of memory; lower --jobs or --retained-signal"


def can_fork() -> bool:
    """Only Linux forks safely, from the main thread, and while torch has not touched a GPU."""
    is_main = threading.current_thread() is threading.main_thread()
    return sys.platform == "linux" and is_main and not _has_gpu_state()


def _has_gpu_state() -> bool:
    """Any backward pass, on the CPU too, starts a thread for each GPU. No fork can then run one."""
    for name in (machine.PROC / "self/task").glob("*/comm"):
        with suppress(OSError):  # the thread has ended
            if name.read_bytes().startswith(b"pt_autograd"):
                return True
    return torch.cuda.is_initialized()


@dataclass(frozen=True)
class ProcessPool:
    """Runs slices in `workers` processes of one thread each.

    Where forking is not safe, new interpreters are started. Threads do the work until those are
    ready, and all of it if the job cannot be pickled.
    """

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
                # What has killed a worker must not be tried in this process.
                with _relayed(job, workers, may_stand_in=not deaths) as (pool, relay):
                    for index, outcome in pool.run(relay, to_run()):
                        died = isinstance(outcome, WorkerDied)
                        if not died or workers == 1:
                            del unfinished[index]
                            yield index, MemoryError(_DIED) if died else outcome
                        if died:
                            raise outcome
                    return
            except WorkerDied:
                workers, deaths = max(workers // 2, 1) if deaths else workers, deaths + 1


@contextmanager
def _relayed(job: Job, count: int, may_stand_in: bool) -> Iterator[tuple[Pool, Job]]:
    """Threads, and the job by which each hands an item to a worker and waits for the answer."""
    idle: SimpleQueue[Worker] = SimpleQueue()
    in_this_process = threading.Semaphore(MOST_THREADS)

    def relay(item: Any) -> Any:
        worker = idle.get()
        try:
            if worker.is_ready(wait=not may_stand_in):
                return worker(item)
            with in_this_process:
                return job(item)
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        forks = can_fork()
        message = None if forks else _for_a_new_interpreter(job)
        for _ in range(count):  # all now, before any thread reads the scan
            worker = ForkedWorker(job) if forks else SpawnedWorker(message)
            stack.callback(worker.stop)
            idle.put(worker)
        pool = stack.enter_context(thread_pool(count, count))
        # A single worker gets one slice at a time, so the slice that kills it is known.
        yield replace(pool, capacity=lambda: count if count > 1 else 0), relay


def _for_a_new_interpreter(job: Job) -> bytes | None:
    with suppress(Exception):  # pickling runs the code of the job's classes
        if sys.executable and not getattr(sys, "frozen", False):
            return pickled(job)
    return None
