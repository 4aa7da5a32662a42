"""How volumes fare as they grow, and when their run is disturbed."""

import re
import signal
import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.disturbances import run_with_killed_worker, stop_midway
from benchmarks.record import (
    CORES,
    TURNS,
    Usage,
    cached,
    hardware,
    measure,
    median_run,
    proportional,
    r2star_in,
    table,
)
from benchmarks.speed.inputs import listed, save_images, save_volume
from benchmarks.speed.session import Session

# OMP_NUM_THREADS=1 would leave the other cores to the threads that read and write.
_ON_ONE_CORE = """
import os
from admm_t2star.cli import main

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
main()
"""
# Prints the CPU time of the main process, which leaves the slices to its workers.
_TIMING_MAIN = """
import os, sys, time
from admm_t2star.cli import run
from admm_t2star.parallel.heap import keep_freed_memory

keep_freed_memory()
status = run(sys.argv[1:])
print(f"<main {time.process_time()}>", flush=True)
os._exit(status)
"""


def scaling(session: Session) -> None:
    size, counts = (96, (1, 2)) if session.tiny else (256, (12, 120))
    usages = {}
    for slices in counts:
        scan = session.work / f"{slices}.h5"
        measure("simulate", "-o", scan, "--size", f"{slices}x{size}x{size}")
        usages[slices] = measure("recon", scan, "-o", session.work / f"out{slices}")
    few, many = usages.values()
    rows = [(str(n), f"{u.seconds:.1f}", f"{u.gigabytes:.2f}") for n, u in usages.items()]
    ratios = (f"{many.seconds / few.seconds:.1f}×", f"{many.gigabytes / few.gigabytes:.2f}×")
    title = f"A phantom of {size} × {size} slices, 6 echoes and 16 coils at 10%, from ISMRMRD"
    header = ["Slices", "Seconds", "Peak GB"]
    table(session.named("scaling"), title, header, [*rows, ("Ratio", *ratios)])


def cores(session: Session) -> None:
    """The rat case on one core and on all."""
    slices = 2 * CORES if session.tiny else 32
    volume = save_volume(session.case(), slices, session.work / "volume.npz")
    title = f"{session.subject}, {slices} slices; {hardware()}"
    turns = 1 if session.tiny else TURNS
    table(session.named("cores"), title, *by_cores(volume, session.work, turns))


def by_cores(scan: Path, work: Path, turns: int = 1) -> tuple[list[str], list[list[str]]]:
    """A table of the gain from all cores, and of the gain that the serial share allows on 32.

    All that the main process does counts as serial, although some of it overlaps the slices.
    """
    runs: dict[str, list[Usage]] = {"one": [], "all": []}
    for _ in range(turns):
        for name, script in (("one", _ON_ONE_CORE), ("all", _TIMING_MAIN)):
            line = ["recon", cached(scan), "-o", work / name, "--overwrite"]
            runs[name].append(measure(*line, command=[sys.executable, "-c", script]))
    one, every = map(median_run, runs.values())
    serial = float(re.findall("<main (.*)>", every.printed)[0]) / one.seconds
    header = ["One core, s", "All, s", "Gain", "Peak GB", "Serial share", "Projected gain on 32"]
    row = [f"{one.seconds:.1f}", f"{every.seconds:.1f}", f"{one.seconds / every.seconds:.2f}×"]
    row += [f"{every.gigabytes:.2f}", f"{serial:.1%}", f"{1 / (serial + (1 - serial) / 32):.1f}×"]
    return header, [row]


def gpu(session: Session) -> None:
    """A simulated volume on the GPU and on all cores, which needs no measured data."""
    if not torch.cuda.is_available():
        print("The GPU benchmark is skipped, as torch finds no CUDA GPU here.")
        return
    scan, size = session.work / "volume.h5", "2x64x64" if session.tiny else "32x256x256"
    measure("simulate", "-o", scan, "--size", size)
    with np.load(session.work / "volume_truth.npz") as stored:
        truth, brain = stored["r2star"], stored["brain"]
    rows = []
    for device, name in (("cpu", hardware()), ("cuda", torch.cuda.get_device_name())):
        line = ["recon", cached(scan), "--device", device, "-o", session.work / device]
        usage = median_run([measure(*line, "--overwrite") for _ in range(3)])
        error = np.abs(r2star_in(session.work / device)[brain] / truth[brain] - 1).mean()
        rows.append((name, f"{usage.seconds:.1f}", float(error)))
    title = f"A phantom of {size}, 6 echoes and 16 coils at 10%, from ISMRMRD"
    table(session.named("gpu"), title, ["Device", "Seconds", "Error"], rows)


def memory(session: Session) -> None:
    """The peak of all processes together, with each page that they share counted once."""
    volume = save_volume(session.case(), session.slices, session.work / "volume.npz")
    images = session.work / "brain.nii.gz"
    truth = save_images(*session.whole_brain, images)
    lines = [["recon", volume], ["fit", images, "--te", listed(truth.echo_times)]]
    rows = []
    for line, (name, tree) in product(lines, session.versions()):
        output = ["-o", session.work / "maps", "--overwrite"]
        usage = measure(*line, *output, tree=tree, memory=proportional)
        rows.append((f"`{line[0]}`", name, f"{usage.gigabytes:.2f}"))
    title = "Proportional set size, on the volumes of the rows recon and fit-brain"
    table(session.named("memory"), title, ["Task", "Run by", "Peak GB"], rows)


def disturbed(session: Session) -> None:
    work = session.work
    volume = save_volume(session.case(), 16, work / "volume.npz")
    measure("recon", volume, "-o", work / "whole")
    stop_midway(volume, work / "resumed", signal.SIGKILL)
    measure("recon", volume, "-o", work / "resumed")
    run_with_killed_worker(volume, work / "dask")
    rows = [
        (title, f"{np.abs(r2star_in(work / name) - r2star_in(work / 'whole')).max():g}")
        for title, name in (("Killed and resumed", "resumed"), ("A Dask worker killed", "dask"))
    ]
    header = ["Run", "Largest difference, 1/s"]
    table(session.named("disturbed"), "Beside an undisturbed run", header, rows)
