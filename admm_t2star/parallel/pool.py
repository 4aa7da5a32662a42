"""The one loop that hands items to workers, a bounded number at a time."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from admm_t2star._version import __version__
from admm_t2star.parallel.machine import torch_threads

Job = Callable[[Any], Any]
# An index, with its item or its outcome.
Indexed = tuple[int, Any]
# Beyond this many threads, slices wait for Python's lock.
MOST_THREADS = 8


@dataclass(frozen=True)
class Pool:
    """Runs a job on many items, such as slices, of which only a few are in memory at once.

    Attributes:
        executor: Runs the job, in threads, in processes or on a cluster.
        capacity: Returns how many items may be under way while the next one is read.
        threads: The threads that torch may use for one item.
    """

    executor: Executor
    capacity: Callable[[], int]
    threads: int

    def run(self, job: Job, items: Iterable[Indexed]) -> Iterator[Indexed]:
        """Yields each index as it finishes, with its result or the exception it raised."""
        pending: dict[Future[Any], int] = {}

        def finished() -> Iterator[Indexed]:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.exception() or future.result()

        for index, item in items:
            pending[self.executor.submit(_run, job, item, self.threads, __version__)] = index
            while len(pending) > self.capacity():
                yield from finished()
        while pending:
            yield from finished()


@contextmanager
def thread_pool(workers: int, cores: int) -> Iterator[Pool]:
    """Threads that divide `cores` among them. Leaving the block does not wait for them."""
    executor = ThreadPoolExecutor(workers)
    with torch_threads(torch.get_num_threads()):  # restores the count, which the workers change
        try:
            yield Pool(executor, lambda: workers, max(cores // workers, 1))
        finally:
            executor.shutdown(wait=False, cancel_futures=True)


def _run(job: Job, item: Any, threads: int, version: str) -> Any:
    if version != __version__:
        raise RuntimeError(f"a worker has admm-t2star {__version__}; install {version} there")
    torch.set_num_threads(threads)
    return job(item)
