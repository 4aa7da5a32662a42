"""A process that runs one job on the items that it is sent, forked or started afresh.

Everything crosses as a plain pickle through a pipe. `multiprocessing` would send tensors through
shared memory, which containers have little of, and would run a script without a `__main__` guard
again in each worker.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any, NoReturn

import torch

from admm_t2star.parallel.heap import keep_large_arrays_too, return_freed_memory
from admm_t2star.parallel.pool import Job

_READY = b"admm-t2star worker ready\n"
_LENGTH_BYTES = 8
# A job that threads finish within this time is not worth importing torch again.
_SPAWN_AFTER_SECONDS = 0.5
# Collecting garbage while torch loads would cost a fifth of the import.
_PROGRAM = f"import gc; gc.disable(); import {__name__} as _; _.serve_parent()"


class WorkerDied(BrokenExecutor):
    """The process ended before it had answered."""


class Worker:
    """The parent's ends of the two pipes. One thread at a time may call it."""

    _requests: IO[bytes]
    _answers: IO[bytes]

    def __call__(self, item: Any) -> Any:
        request = pickled(item)
        try:
            _send(self._requests, request)
            del request
            answer = _receive(self._answers)
        except (OSError, EOFError) as error:
            raise WorkerDied from error
        outcome, trace = pickle.loads(answer)
        if trace is not None:
            raise outcome from RuntimeError(f"in a worker:\n{trace}")
        return outcome

    def is_ready(self, wait: bool) -> bool:
        """Whether the process has its job, and can be called; `wait` lets it finish starting."""
        return True

    def stop(self) -> None:
        """Kills the process, whatever it is doing, which also ends a call that is under way."""
        raise NotImplementedError

    def _close(self) -> None:
        for pipe in (self._requests, self._answers):
            with suppress(OSError):
                pipe.close()


class ForkedWorker(Worker):
    """Inherits the job as it is, so a prior that was defined in a notebook need not be pickled."""

    def __init__(self, job: Job) -> None:
        (to_read, requests), (answers, to_write) = os.pipe(), os.pipe()
        self._requests, self._answers = os.fdopen(requests, "wb"), os.fdopen(answers, "rb")
        with os.fdopen(to_read, "rb") as incoming, os.fdopen(to_write, "wb") as outgoing:
            _flush_output()
            with warnings.catch_warnings():
                # Forking beside other threads is safe here: the workers need none of their locks.
                warnings.filterwarnings("ignore", ".*multi-threaded, use of fork")
                self._pid = os.fork()
            if self._pid == 0:
                try:
                    self._close()
                    _serve(job, incoming, outgoing)
                finally:
                    os._exit(1)

    def stop(self) -> None:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        self._close()


class SpawnedWorker(Worker):
    """A new interpreter, which starts in the background and never imports the user's script.

    It never becomes ready if the pickled `job` is None, or names a class of `__main__`.
    """

    def __init__(self, job: bytes | None) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._starting, self._is_stopped = threading.Lock(), False
        self._has_job = False
        self._starter = threading.Thread(target=self._start, args=(job,), daemon=True)
        self._starter.start()

    def is_ready(self, wait: bool) -> bool:
        if wait:
            self._starter.join()
        return self._has_job

    def _start(self, job: bytes | None) -> None:
        time.sleep(_SPAWN_AFTER_SECONDS)
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        with suppress(OSError, ValueError):
            with self._starting:
                if self._is_stopped or job is None:
                    return
                self._process = process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | {"PYTHONPATH": paths},
                    # Ctrl-C is the parent's to handle.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
                assert process.stdin and process.stdout
                self._requests, self._answers = process.stdin, process.stdout
            _send(self._requests, job)
            # An import may have printed first.
            self._has_job = any(line.endswith(_READY) for line in self._answers)

    def stop(self) -> None:
        with self._starting:
            self._is_stopped = True
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._close()


def pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def serve_parent() -> NoReturn:
    """The whole life of a `SpawnedWorker`'s process."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A job that prints or reads must not meet the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    try:
        job = pickle.loads(_receive(requests))
        gc.freeze()
        gc.enable()
        answers.write(_READY)
        answers.flush()
        _serve(job, requests, answers)
    finally:
        os._exit(1)


def _serve(job: Job, requests: IO[bytes], answers: IO[bytes]) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    return_freed_memory()  # the parent's, which would have to be copied to be reused
    keep_large_arrays_too()
    waiting: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        """Also ends this process with its parent, however that ends, and in the midst of a job."""
        try:
            while True:
                waiting.put(_receive(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            answer = pickled((job(pickle.loads(waiting.get())), None))
        except Exception as error:
            answer = _pickled_failure(error)
        _flush_output()
        _send(answers, answer)


def _pickled_failure(error: Exception) -> bytes:
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(answer := pickled((error, trace)))
    except Exception:
        return pickled((RuntimeError(str(error)), trace))
    return answer


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(_LENGTH_BYTES))
    pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    length = int.from_bytes(pipe.read(_LENGTH_BYTES))
    message = pipe.read(length)
    if not length or len(message) < length:
        raise EOFError
    return message
