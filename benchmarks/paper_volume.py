"""A scan of the paper's size, from an ISMRMRD file. It needs 12 GB of disk, and keeps the file."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import RESULTS
from benchmarks.record import hardware, measure, r2star_in, table


def main() -> None:
    scan = RESULTS / "cases" / "volume.h5"
    if not scan.exists():
        measure("simulate", "-o", scan, "--size", "320x320x280", "--coils", 32)
    with tempfile.TemporaryDirectory(dir=RESULTS) as name:
        usage = measure("recon", scan, "-o", name)
        r2star = r2star_in(Path(name))
    with np.load(scan.with_name("volume_truth.npz")) as truth:
        brain = truth["brain"]
        error = float(np.mean(np.abs(r2star[brain] / truth["r2star"][brain] - 1)))
    table(
        "paper-volume",
        f"320 × 320 × 280, 6 echoes, 32 coils, 10%, simulated; {hardware()}",
        ["File, GB", "Minutes (target: 7)", "Peak GB (target: 2)", "Error"],
        [
            [
                f"{scan.stat().st_size / 1e9:.1f}",
                f"{usage.seconds / 60:.1f}",
                f"{usage.gigabytes:.2f}",
                error,
            ]
        ],
    )


if __name__ == "__main__":
    main()
