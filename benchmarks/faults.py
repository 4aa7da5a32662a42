"""The error under each simulated fault, with and without mending, and the manual's picture.

python -m benchmarks.faults
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from admm_t2star import ReconstructionWarning, Simulation, reconstruct
from admm_t2star.evaluation.scores import relative_error
from admm_t2star.report.figures import R2STAR_COLOURS
from benchmarks.cases import RESULTS

SOUND = Simulation(shape=(160, 160), coils=12, lines=3, seed=1)
FAULTS: dict[str, dict[str, Any]] = {
    "None": {},
    "5 spikes": {"spikes": 5},
    "Clipping at 40%": {"clipping": 0.4},
    "2 lost readouts": {"lost_readouts": 2},
    "Breathing of 2 Hz": {"breathing": 2.0},
    "Drift of 20 Hz": {"drift": 20.0},
}


def main() -> None:
    warnings.simplefilter("ignore", ReconstructionWarning)
    truth, figure = SOUND.truth(), Figure(figsize=(2 * len(FAULTS), 4.4), layout="constrained")
    print("| Fault | With `--no-mend` | Mended |\n|---|---|---|")
    for (name, fault), column in zip(
        FAULTS.items(), figure.subplots(2, len(FAULTS)).T, strict=True
    ):
        kspace, errors = replace(SOUND, **fault).kspace(), []
        for mend, axes in zip((False, True), column, strict=True):
            r2star = reconstruct(kspace, SOUND.echo_times, mend=mend).r2star
            errors.append(relative_error(r2star[truth.brain], truth.r2star[truth.brain]))
            axes.imshow(np.where(truth.brain, r2star, 0), R2STAR_COLOURS, vmin=0, vmax=80)
            axes.set(title="Mended" if mend else name, xticks=[], yticks=[])
        print(f"| {name} | {errors[0]:.3f} | {errors[1]:.3f} |", flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "faults.png", dpi=80)


if __name__ == "__main__":
    main()
