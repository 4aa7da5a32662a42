"""The peak memory of `train` on a cohort of 20 simulated subjects, and on one of 200.

python -m benchmarks.cohort [--size 48] [--coils 8]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from admm_t2star import Simulation
from benchmarks.record import hardware, measure, table

COHORTS = (20, 200)
# Memory does not depend on the anatomy, so subjects share a few heads, under noise of their own.
HEADS = 4
BRIEF = ["--rate=0.4", "sampling.calibration=12", "model.stages=2", "trainer.steps=2"]
BRIEF += ["+trainer.limit_val_batches=5"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=48, help="side of each subject's one slice")
    parser.add_argument("--coils", type=int, default=8)
    options, rng, rows = parser.parse_args(), np.random.default_rng(0), []
    shape = (options.size, options.size)
    heads = [Simulation(shape=shape, coils=options.coils, rate=1, seed=n) for n in range(HEADS)]
    kspaces = [head.kspace() for head in heads]
    with tempfile.TemporaryDirectory() as folder:
        scans = [Path(folder, f"sub-{number:03d}.npz") for number in range(max(COHORTS))]
        for number, path in enumerate(scans):
            kspace = kspaces[number % HEADS]
            noise = 1e-3 * kspace.std() * rng.standard_normal(kspace.shape, np.float32)
            np.savez(path, kspace=kspace + noise, te=heads[0].echo_times)
        for count in COHORTS:
            usage = measure("train", *scans[:count], "-o", Path(folder, str(count)), *BRIEF)
            megabytes = sum(path.stat().st_size for path in scans[:count]) / 1e6
            rows.append([count, f"{megabytes:.0f}", f"{1e3 * usage.gigabytes:.0f}"])
    title = f"`train` on slices of {options.size} × {options.size}; {hardware()}"
    table("cohort", title, ["Subjects", "K-space, MB", "Peak memory, MB"], rows)


if __name__ == "__main__":
    main()
