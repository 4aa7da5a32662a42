"""The default model, the MoDL-style baseline and a learned mask, each trained for equally long.

python -m benchmarks.baselines [--steps 600] [--size 96]

A learned mask belongs to one protocol, so all three train from nothing on the same fully sampled
phantoms. They are scored against the truth of other phantoms, under masks that no step saw.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from admm_t2star import Simulation, train
from benchmarks.cases import phantom_case
from benchmarks.record import hardware, table
from benchmarks.tuning import error_with

RATE, CALIBRATION = 0.15, 12
TRAINING_SEEDS, HELD_OUT_SEEDS = range(600, 616), range(700, 708)
CONTENDERS = {
    "Default": [],
    "`model=modl`": ["model=modl"],
    "Default, `sampler=learned`": ["sampler=learned"],
}


def compare(steps: int, size: int, work: Path) -> list[list[object]]:
    """For each contender: the share of k-space, the errors' mean and worst, and CPU minutes."""
    protocol = Simulation(shape=(size, size), coils=8, rate=1, calibration=CALIBRATION)
    scans = [
        phantom_case(replace(protocol, seed=seed)).save(work / f"{seed}.npz")
        for seed in TRAINING_SEEDS
    ]
    held_out = [phantom_case(replace(protocol, seed=seed)) for seed in HELD_OUT_SEEDS]
    drawn = replace(protocol, rate=RATE, pattern="independent", seed=HELD_OUT_SEEDS[0]).sampling
    shared = ["pretrained=false", f"sampling.calibration={CALIBRATION}", f"trainer.steps={steps}"]
    shared += [f"trainer.validate_every={min(steps, 100)}", f"data.max_slices={len(scans)}"]
    rows: list[list[object]] = []
    for number, (name, own) in enumerate(CONTENDERS.items()):
        folder, start = work / str(number), time.process_time()
        weights = train(scans, output=folder, rate=RATE, overrides=[*shared, *own], quiet=True)
        minutes = (time.process_time() - start) / 60
        mask = np.load(folder / "mask.npy") if (folder / "mask.npy").exists() else drawn.mask
        errors = [
            error_with(replace(case, kspace=case.kspace * mask[:, None]), weights)
            for case in held_out
        ]
        rows.append(
            [name, f"{mask.mean():.1%}", float(np.mean(errors)), max(errors), f"{minutes:.1f}"]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600, help="of each training run")
    parser.add_argument("--size", type=int, default=96, help="side of the phantoms")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = compare(options.steps, options.size, Path(folder))
    title = (
        f"Error of R2* on {len(HELD_OUT_SEEDS)} held-out phantoms of {options.size} × "
        f"{options.size}, after {options.steps} steps; {hardware()}"
    )
    table("baselines", title, ["Model", "Sampled", "Mean", "Worst", "CPU minutes"], rows)


if __name__ == "__main__":
    main()
