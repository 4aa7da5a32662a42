"""Timing whole processes, and saving tables."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from benchmarks.cases import RESULTS

COMMAND = [sys.executable, "-m", "admm_t2star"]


@dataclass(frozen=True)
class Usage:
    seconds: float
    gigabytes: float


def measure(*arguments: object) -> Usage:
    """Run admm-t2star; the wall time, and the peak resident memory summed over its processes."""
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # An installed package has its bytecode cached, so an editable one may cache it too.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    with psutil.Popen([*COMMAND, *map(str, arguments)], env=environment, **quiet) as process:
        children: list[psutil.Process] = []
        for tick in range(10**9):
            if process.poll() is not None:
                break
            with suppress(psutil.NoSuchProcess):
                if tick % 50 == 49:  # listing them is slow
                    children = process.children(recursive=True)
                peak = max(peak, sum(p.memory_info().rss for p in (process, *children)))
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"admm-t2star {arguments} ended with status {process.returncode}")
    return Usage(time.perf_counter() - start, peak / 1e9)


def hardware() -> str:
    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [line for line in listing.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(": ")[2] if names else processor
    return f"{os.cpu_count()} cores of {processor}, torch {torch.__version__}"


def table(name: str, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and save it under outputs/benchmarks."""
    cells = [[f"{x:.3f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *cells)]
    text = "\n".join([f"{title}\n", *lines]) + "\n"
    path = RESULTS / f"{name}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text, flush=True)
