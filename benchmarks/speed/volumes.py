"""How volumes fare as they grow, and when their run is disturbed."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.disturbances import run_with_killed_worker, stop_midway
from benchmarks.record import COMMAND, CORES, Usage, hardware, measure, r2star_in, table
from benchmarks.speed.inputs import save_volume
from benchmarks.speed.session import Session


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


def workers(session: Session) -> None:
    """Whether a process per core would beat the thread per core that `recon` uses."""
    each, work = 2 if session.tiny else 8, session.work
    whole, part = (save_volume(session.case(), n, work / f"{n}.npz") for n in (CORES * each, each))

    def on_one_core(index: int) -> Usage:
        command = ["env", "OMP_NUM_THREADS=1", *COMMAND]
        return measure("recon", part, "-o", work / f"part{index}", command=command)

    runs = {"A thread per core": [measure("recon", whole, "-o", work / "whole")]}
    with ThreadPoolExecutor(CORES) as pool:
        runs["A process per core, each with its share"] = list(pool.map(on_one_core, range(CORES)))
    rows = [
        (name, f"{max(u.seconds for u in used):.1f}", f"{sum(u.gigabytes for u in used):.2f}")
        for name, used in runs.items()
    ]
    title = f"{session.subject}, {CORES * each} slices; {hardware()}"
    table(session.named("workers"), title, ["Slices run on", "Seconds", "Peak GB"], rows)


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
