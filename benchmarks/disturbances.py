"""Runs that are killed, or lose a Dask worker, midway. Everything stays on loopback."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.record import COMMAND

_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def wait_until(condition: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.01)


def saved_slices(output: Path) -> list[Path]:
    return list(output.glob(".partial/*/slice-*.npz"))


def stop_midway(scan: Path, output: Path, stop: signal.Signals) -> str:
    """Signal `recon` once it has saved a slice; returns its error output."""
    with subprocess.Popen(
        [*COMMAND, "recon", scan, "-o", output],
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with SIGINT ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_until(lambda: saved_slices(output))
        process.send_signal(stop)
        errors = process.communicate()[1]
    if process.returncode == 0:
        raise RuntimeError("the run ended before the signal reached it")
    return errors


def run_with_killed_worker(scan: Path, output: Path) -> None:
    """Reconstruct on a real scheduler, whose only worker is killed and then replaced."""
    address_file, processes = output.with_name("scheduler.json"), []

    def start(*arguments: object) -> subprocess.Popen[bytes]:
        line = [sys.executable, "-m", *map(str, arguments)]
        processes.append(subprocess.Popen(line, stderr=subprocess.DEVNULL))
        return processes[-1]

    try:
        scheduler = [*_LOOPBACK, "--port", 0, "--scheduler-file", address_file]
        start("distributed.cli.dask_scheduler", *scheduler)
        wait_until(lambda: address_file.exists() and address_file.stat().st_size)
        address = json.loads(address_file.read_text())["address"]
        worker = ["distributed.cli.dask_worker", address, *_LOOPBACK, "--no-nanny", "--nthreads"]
        victim = start(*worker, 1)
        client = start("admm_t2star", "recon", scan, "-o", output, "--scheduler", address)
        wait_until(lambda: saved_slices(output))
        victim.kill()
        time.sleep(0.5)
        if client.poll() is not None:
            raise RuntimeError("the run ended without the worker being missed")
        start(*worker, 2)
        if client.wait(300):
            raise RuntimeError(f"recon ended with status {client.returncode}")
    finally:
        for process in processes:
            process.kill()
            process.wait()
