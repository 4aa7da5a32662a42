"""The command line. Nothing heavy is imported until a verb needs it."""

import errno
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from admm_t2star.cli.parser import parse
from admm_t2star.cli.process import (
    Signalled,
    hidden,
    keep_progress_bars_local,
    spell_out_unprintable,
    unwinding_on_termination,
)
from admm_t2star.errors import InputError
from admm_t2star.io.output.claims import holding_claims
from admm_t2star.parallel.heap import keep_freed_memory

_RESUMING_VERBS = {"recon", "bids", "train"}


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    with unwinding_on_termination():
        return _run(arguments)


def _run(arguments: Sequence[str]) -> int:
    again = "carries on" if _RESUMING_VERBS.intersection(arguments[:1]) else "starts again"
    try:
        options = parse(arguments)
        gc.disable()  # collecting while torch loads costs a fifth of the import
        try:
            with hidden("pydicom"):  # NiBabel would spend a tenth of a second on it, to no use here
                importlib.import_module("admm_t2star.pipeline.recon.run")
                importlib.import_module("admm_t2star.pipeline.maps.files")
        finally:
            gc.freeze()
            gc.enable()
        keep_progress_bars_local()
        with _claims_of(arguments[0]):
            return options.run(options)
    except InputError as error:
        message, status = str(error), 2
    except Signalled as stop:
        message, status = f"terminated before the end; the same command {again}", stop.status
    except KeyboardInterrupt:
        message, status = f"interrupted; the same command {again}", 130
    except MemoryError:
        message, status = "out of memory; lower --retained-signal, or set OMP_NUM_THREADS=1", 1
    except ConnectionError as error:
        message, status = f"{error}; once it is back, the same command carries on", 1
    except OSError as error:
        message, status = f"{error}; check the path and its permissions", 1
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = "the disk is full; free some space, and the same command carries on"
    gc.collect()  # closes a progress bar, which would otherwise draw itself below the error
    print(f"admm-t2star: error: {' '.join(message.split())}", file=sys.stderr)
    return status


def _claims_of(verb: str) -> AbstractContextManager[None]:
    """Keeps other runs from the command's files. Of the processes of one training, one writes."""
    if verb == "train":
        from admm_t2star.training.cluster import is_main_process

        if not is_main_process():
            return nullcontext()
    return holding_claims()


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    arguments = sys.argv[1:] if arguments is None else arguments
    keep_freed_memory()
    spell_out_unprintable()
    status = run(arguments)
    if arguments[:1] == ["train"]:
        sys.exit(status)  # DDP's helpers need an orderly end
    # All files are closed. Unloading torch, or waiting for abandoned slices, only costs time.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
