"""Scans of the paper's size, from ISMRMRD files. It needs 20 GB of disk, and keeps the files."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import RESULTS, ROOT
from benchmarks.record import cached, hardware, measure, r2star_in, table
from benchmarks.speed.release import COMMIT, release_tree
from benchmarks.speed.volumes import by_cores

TITLE = "320 × 320 × 280, 6 echoes, 32 coils, 10%, simulated"


def simulated(name: str, *faults: object) -> Path:
    scan = RESULTS / "cases" / f"{name}.h5"
    if not scan.exists():
        measure("simulate", "-o", scan, "--size", "320x320x280", "--coils", 32, *faults)
    return scan


def main() -> None:
    still, breathing = simulated("volume"), simulated("breathing", "--breathing", 2)
    with np.load(still.with_name("volume_truth.npz")) as stored:
        brain = stored["brain"]
        truth = stored["r2star"][brain]
    runs = {
        "This checkout": (still, ROOT),
        COMMIT: (still, release_tree()),
        "This checkout, breathing of 2 Hz": (breathing, ROOT),
    }
    rows = []
    with tempfile.TemporaryDirectory(dir=RESULTS) as name:
        for run, (scan, tree) in runs.items():
            usage = measure("recon", cached(scan), "-o", name, "--overwrite", tree=tree)
            error = float(np.abs(r2star_in(Path(name), scan.stem)[brain] / truth - 1).mean())
            rows.append([run, f"{usage.seconds:.1f}", f"{usage.gigabytes:.2f}", error])
            header = ["Run", "Seconds", "Peak GB", "Error"]
            table("paper-volume", f"{TITLE}; {hardware()}", header, rows)
        table("paper-volume-cores", f"{TITLE}; {hardware()}", *by_cores(still, Path(name)))


if __name__ == "__main__":
    main()
