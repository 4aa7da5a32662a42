"""Chooses where slices run: in threads, in processes, on a GPU or on a Dask cluster."""

import pkgutil
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

from admm_t2star._version import __version__
from admm_t2star.errors import InputError
from admm_t2star.parallel.machine import usable_cores, usable_memory
from admm_t2star.parallel.pool import MOST_THREADS, Indexed, Pool, thread_pool
from admm_t2star.parallel.processes import ProcessPool

# What the slices may take. The rest is for the maps of the whole volume, and for other programs.
_SHARE_OF_MEMORY = 0.6
_GPU_BATCH = 4
_CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Batches:
    """Runs `size` slices at a time as one batch, since one slice would leave a GPU idle."""

    size: int

    def run(self, job: Any, items: Iterable[Indexed]) -> Iterator[Indexed]:
        """As `Pool.run`, for a `SliceJob`. A batch that fails is tried again slice by slice."""
        remaining = iter(items)
        while batch := dict(islice(remaining, self.size)):
            try:
                outcomes = job.together(list(batch.values()))
            except Exception as error:
                singly = Batches(1).run(job, batch.items()) if len(batch) > 1 else ()
                outcomes = [outcome for _, outcome in singly] or [error]
            yield from zip(batch, outcomes, strict=True)


Workers = Pool | ProcessPool | Batches


def local_workers(jobs: int | None, slice_bytes: int) -> int:
    """How many slices to run at once here: `jobs`, or else one per core, as memory allows."""
    fitting = _SHARE_OF_MEMORY * usable_memory() / max(slice_bytes, 1)
    return jobs or max(int(min(usable_cores(), fitting)), 1)


def open_pool(
    scheduler: str | None, slices: int, device: str, jobs: int | None = None, slice_bytes: int = 0
) -> AbstractContextManager[Workers]:
    """The workers for a scan's slices.

    Args:
        scheduler: The address of a Dask scheduler; None for this machine.
        slices: How many slices there are to solve.
        device: "cpu", or a GPU, which solves its slices as batches.
        jobs: How many slices run at once; by default one per core, as memory allows.
        slice_bytes: About the most memory that one slice takes.
    """
    if scheduler:
        return _cluster(scheduler)
    if device != "cpu":
        return nullcontext(Batches(jobs or _GPU_BATCH))
    cores, workers = usable_cores(), max(min(local_workers(jobs, slice_bytes), slices), 1)
    # With two cores or more for each of a few slices, threads can also work within a slice.
    if workers > 1 and (2 * workers > cores or workers > MOST_THREADS):
        return nullcontext(ProcessPool(workers))
    return thread_pool(min(workers, MOST_THREADS), cores)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask; install this package's [cluster] extra"
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; start one, or correct --scheduler"
        ) from error
    with client, warnings.catch_warnings():
        # Slices travel inside their tasks on purpose: data scattered to a worker would die with it.
        warnings.filterwarnings("ignore", "Sending large graph")
        _require_this_release(client)
        executor = client.get_executor(pure=False)
        try:
            # Twice the threads, so that the next slice is on its way while one is solved.
            yield Pool(executor, lambda: 2 * max(sum(client.nthreads().values()), 1), 1)
        except CancelledError as error:
            raise ConnectionError("lost the scheduler") from error


def _require_this_release(client: Any) -> None:
    """Refuses a cluster that lacks this release. The scheduler needs it too, to unpickle tasks."""
    # Only a function of the standard library is sure to be there.
    question = (pkgutil.resolve_name, "admm_t2star._version:__version__")
    try:
        answers = {"the Dask scheduler": client.run_on_scheduler(*question)}
    except ImportError as error:
        answers = {"the Dask scheduler": error}
    for address, answer in client.run(*question, on_error="return").items():
        answers[f"the Dask worker at {address}"] = answer
    for who, answer in answers.items():
        # Any other error is a worker that was lost meanwhile, which the run survives.
        if isinstance(answer, ImportError | str) and answer != __version__:
            found = f"admm-t2star {answer}" if isinstance(answer, str) else "no admm-t2star"
            raise InputError(
                f"{who} has {found}; install {__version__} for the scheduler and every worker, "
                "and start them again"
            )


def failure_reason(error: BaseException) -> str:
    """The first sentence of an error's message, on one line even if a library wrapped it."""
    paragraph = " ".join(str(error).strip().partition("\n\n")[0].split())
    return paragraph.partition(". ")[0] or type(error).__name__
