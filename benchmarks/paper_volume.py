"""A scan of the paper's size, from an ISMRMRD file. It needs 12 GB of disk, and keeps the file."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import RESULTS
from benchmarks.record import cached, hardware, measure, r2star_in, table
from benchmarks.speed.release import COMMIT, release_tree
from benchmarks.speed.volumes import by_cores


def main() -> None:
    scan = RESULTS / "cases" / "volume.h5"
    if not scan.exists():
        measure("simulate", "-o", scan, "--size", "320x320x280", "--coils", 32)
    with tempfile.TemporaryDirectory(dir=RESULTS) as name:
        header, (row,) = by_cores(scan, Path(name))
        release = measure("recon", cached(scan), "-o", Path(name, "release"), tree=release_tree())
        r2star = r2star_in(Path(name, "all"))
    with np.load(scan.with_name("volume_truth.npz")) as truth:
        brain = truth["brain"]
        error = float(np.mean(np.abs(r2star[brain] / truth["r2star"][brain] - 1)))
    table(
        "paper-volume",
        f"320 × 320 × 280, 6 echoes, 32 coils, 10%, simulated; {hardware()}",
        [*header, f"All in {COMMIT}, s", "Error"],
        [[*row, f"{release.seconds:.1f}", error]],
    )


if __name__ == "__main__":
    main()
