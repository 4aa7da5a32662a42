"""What a run needs under a job scheduler: which process it is, an orderly end, and a plain log."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from tqdm import tqdm

# The number of a task that srun or mpirun started.
_TASK_RANKS = ("SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK")
_SECONDS_BETWEEN_LINES = 30


def is_main_process() -> bool:
    """True in one process alone, of all that DDP, torchrun, srun or mpirun start on any node."""
    names = ["RANK"] if _under_torchrun() else ["RANK", "LOCAL_RANK", "NODE_RANK", *_TASK_RANKS]
    return all(os.environ.get(name, "0") == "0" for name in names)


def joins_tasks(trainer: dict[str, Any]) -> bool:
    """Whether the `trainer` settings make the tasks of the job around us DDP's processes."""
    return _under_torchrun() or bool(trainer.keys() & {"plugins", "num_nodes"})


def is_spare_task(trainer: dict[str, Any]) -> bool:
    """Whether this task would only repeat what the job's first task does."""
    return not joins_tasks(trainer) and any(os.environ.get(x, "0") != "0" for x in _TASK_RANKS)


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


class Terminated(SystemExit):
    """The process was sent SIGTERM. Uncaught, this ends it with the shell's status for that."""

    def __init__(self, *_: object) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def on_termination(handler: Callable[..., None]) -> Iterator[None]:
    """Within this, SIGTERM calls `handler`."""
    earlier = _set_handler(handler)
    try:
        yield
    finally:
        _set_handler(earlier)


def _set_handler(handler: Any) -> Any:
    if handler is not None and threading.current_thread() is threading.main_thread():
        return signal.signal(signal.SIGTERM, handler)
    return None


class SaveOnTermination(lightning.Callback):
    """On SIGTERM, finishes the step, writes `checkpoint` and raises `Terminated`.

    Lightning's own answer saves nothing and exits with 0, so its handler is replaced.

    Attributes:
        requested: Whether the signal has come.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        self.requested = self._saved = False

    def request(self, *_: object) -> None:
        self.requested = True

    def on_train_start(self, *_: Any) -> None:  # type: ignore[override]
        _set_handler(self.request)

    on_validation_start = on_test_start = on_train_start  # type: ignore[assignment]

    def on_train_batch_end(  # type: ignore[override]
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if (index + 1) % trainer.accumulate_grad_batches:
            return
        self._saved = trainer.strategy.reduce_boolean_decision(self.requested, all=False)
        # An epoch's last step is saved with its validation, which follows.
        if self._saved and not trainer.is_last_batch:
            trainer.save_checkpoint(self._checkpoint)

    def on_train_batch_start(self, *_: Any) -> None:  # type: ignore[override]
        if self._saved:  # only now has the last step been logged
            raise Terminated


class StepProgress(lightning.Callback):
    """Shows the steps, the losses and the time left: on one line, or line by line in a log file."""

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._first, self._start, self._shown = trainer.global_step, time.monotonic(), 0.0
        if self._first:
            print(f"Carrying on from step {self._first}.", file=sys.stderr, flush=True)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:  # type: ignore[override]
        if sys.stderr.isatty() or time.monotonic() > self._shown + _SECONDS_BETWEEN_LINES:
            self._show(trainer)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._show(trainer)

    def on_train_end(self, *_: Any) -> None:  # type: ignore[override]
        if sys.stderr.isatty():
            print(file=sys.stderr)

    on_exception = on_train_end  # type: ignore[assignment]

    def _show(self, trainer: lightning.Trainer) -> None:
        self._shown, metrics = time.monotonic(), trainer.callback_metrics
        names = (name for name in ("train_loss", "val_loss") if name in metrics)
        line = tqdm.format_meter(
            trainer.global_step,
            trainer.max_steps,
            self._shown - self._start,
            bar_format="Step {n} of {total} [{elapsed}, {remaining} left]{postfix}",
            postfix=", ".join(f"{name} {float(metrics[name]):.4f}" for name in names),
            initial=self._first,
        )
        on_terminal = sys.stderr.isatty()
        print(f"\r{line}   " if on_terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
