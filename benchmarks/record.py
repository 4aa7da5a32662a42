"""Timing whole processes, and saving tables."""

import os
import platform
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import psutil
import torch

from benchmarks.cases import RESULTS, ROOT

COMMAND = [sys.executable, "-m", "admm_t2star"]
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
TURNS = 5


@dataclass(frozen=True)
class Usage:
    seconds: float
    gigabytes: float
    printed: str


def resident(process: psutil.Process) -> int:
    """Bytes, of which those that it shares with other processes count in full."""
    return process.memory_info().rss


def proportional(process: psutil.Process) -> int:
    """Bytes, with shared pages divided among their users. Linux only, and too slow for timings."""
    return process.memory_full_info().pss


def measure(
    *arguments: object,
    tree: Path = ROOT,
    command: Sequence[str] = COMMAND,
    memory: Callable[[psutil.Process], int] = resident,
) -> Usage:
    """Run the admm-t2star in `tree`; the wall time, and the peak memory of all its processes."""
    start, peak = time.perf_counter(), 0
    # An installed package has its bytecode cached, so an editable one may cache it too.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(tree)}
    line = [*command, *map(str, arguments)]
    with (
        tempfile.TemporaryFile() as log,
        psutil.Popen(line, cwd=tree, env=environment, stdout=log, stderr=log) as process,
    ):
        children: list[psutil.Process] = []
        for tick in range(10**9):
            if process.poll() is not None:
                break
            with suppress(psutil.NoSuchProcess):
                if tick % 10 == 9:  # listing them is slow
                    children = process.children(recursive=True)
                peak = max(peak, sum(map(memory, (process, *children))))
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        log.seek(0)
        printed = log.read().decode(errors="replace")
    if process.returncode:
        raise RuntimeError(f"admm-t2star {arguments} ended with: {printed[-500:]}")
    return Usage(seconds, peak / 1e9, printed)


def median_run(usages: Sequence[Usage]) -> Usage:
    return sorted(usages, key=lambda run: run.seconds)[len(usages) // 2]


def cached(path: Path) -> Path:
    """Reads a file once, so that no run is timed on the disk and the next on the cache."""
    with path.open("rb") as file:
        while file.read(2**24):
            pass
    return path


def r2star_in(folder: Path, scan: str = "*") -> np.ndarray:
    path = next(folder.glob(f"{scan}_R2starmap.nii.gz"))
    return nibabel.Nifti1Image.from_filename(path).get_fdata()


def hardware() -> str:
    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [line for line in listing.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(": ")[2] if names else processor
    return f"{CORES} cores of {processor}, torch {torch.__version__}"


def table(name: str, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and save it under outputs/benchmarks."""
    cells = [[f"{x:.3f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *cells)]
    text = "\n".join([f"{title}\n", *lines]) + "\n"
    path = RESULTS / f"{name}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text, flush=True)
