"""Whether the uncertainty map is honest, whether it finds the errors, and what it costs.

python -m benchmarks.uncertainty [WEIGHTS]
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star import Maps, ReconstructionWarning, Simulation, load_model, reconstruct
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.evaluation.scores import coverage, error_contrast
from admm_t2star.pipeline.maps.files import RunOutput
from admm_t2star.solvers.unrolled import UnrolledADMM
from benchmarks.cases import PANEL, RAT_NAME, Case, panel_case, phantom_case, rat_case
from benchmarks.record import hardware, table
from benchmarks.speed.inputs import through_spokes

RATES, SEEDS = (0.1, 0.2, 0.5), range(9001, 9005)
COLUMNS = ("Coverage", "Median half-width, 1/s", "Error, least certain tenth over surer half")


def solved(case: Case, model: UnrolledADMM, **options: Any) -> Maps:
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        return reconstruct(case.kspace, case.echo_times, weights=model, **options)


def measures(case: Case, maps: Maps, region: np.ndarray) -> tuple[float, float, float]:
    """The `COLUMNS`."""
    if maps.uncertainty is None:
        sys.exit("these weights give no uncertainty")
    values = maps.r2star[region], case.r2star[region], maps.uncertainty[region]
    return coverage(*values), float(np.median(values[2])), error_contrast(*values)


def cells(rows: list[tuple[float, float, float]]) -> list[str]:
    """The mean of each measure."""
    inside, width, contrast = np.mean(rows, 0)
    return [f"{inside:.1%}", f"{width:.1f}", f"{contrast:.1f}"]


def on_phantoms(model: UnrolledADMM) -> None:
    rows = []
    for rate in RATES:
        brain, tissue = [], []
        for seed in SEEDS:
            case = phantom_case(Simulation(shape=(160, 160), rate=rate, seed=seed))
            maps = solved(case, model)
            brain.append(measures(case, maps, case.region))
            tissue.append(measures(case, maps, (case.s0 > 0) & np.asarray(maps.tissue)))
        rows += [[f"{rate:.0%}", "brain", *cells(brain)]]
        rows += [[f"{rate:.0%}", "tissue mask", *cells(tissue)]]
    title = f"The 90% interval against the truth; means of {len(SEEDS)} simulated phantoms"
    table("uncertainty-phantoms", title, ("Sampling", "Region", *COLUMNS), rows)


def on_small_heads(model: UnrolledADMM) -> None:
    """A small matrix with a small centre is the hardest for the interval."""
    rows = []
    for seed in range(12):
        case = phantom_case(Simulation(shape=(96, 96), calibration=16, seed=seed))
        maps = solved(case, model)
        inside = measures(case, maps, case.region)[0]
        rows.append([seed, case.error(maps.r2star), f"{inside:.0%}", len(maps.warnings)])
    header = ("Head", "Error", "Coverage", "Warnings")
    table("uncertainty-small", "Simulated brains of 96 × 96 at 10%", header, rows)


def on_the_panel(model: UnrolledADMM) -> None:
    found = {}
    for name in PANEL:
        case = panel_case(name)
        found[name] = measures(case, solved(case, model), case.region)
    rows = [[name, *cells([row])] for name, row in found.items()]
    rows.append(["mean", *cells(list(found.values()))])
    title = "The 90% interval against the noisy reference of the panel"
    table("uncertainty-panel", title, ("Case", *COLUMNS), rows)


def off_the_grid(model: UnrolledADMM) -> None:
    case, points = through_spokes(rat_case(full=True), 40)
    options = {
        "trajectory": points,
        "trajectory_units": "cycles/voxel",
        "matrix": case.r2star.shape,
    }
    row = cells([measures(case, solved(case, model, **options), case.region)])
    table("uncertainty-radial", f"The {RAT_NAME} through 40 radial spokes an echo", COLUMNS, [row])


def cost(model: UnrolledADMM) -> None:
    """Start-up is left out, so the share is that in a large volume."""
    head, marks, case = model.get_submodule("uncertainty"), [], rat_case()
    with (
        head.register_forward_pre_hook(lambda *_: marks.append(-time.process_time())),
        head.register_forward_hook(lambda *_: marks.append(time.process_time())),
    ):
        start = time.process_time()
        maps = solved(case, model)
        solving = time.process_time() - start
    writing, without = map(_seconds_to_write, (maps, replace(maps, uncertainty=None)))
    own, whole = sum(marks) + max(writing - without, 0), solving + writing
    title = f"CPU seconds for a slice of the {RAT_NAME}, on {hardware()}"
    header = ("Solving and writing", "Of which the uncertainty", "Share")
    table("uncertainty-cost", title, header, [[whole, own, f"{own / whole:.1%}"]])


def _seconds_to_write(maps: Maps) -> float:
    images = {name: x for name, x in vars(maps).items() if np.shape(x) == maps.r2star.shape}
    maps = replace(maps, **{name: image[..., None] for name, image in images.items()})
    seconds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            RunOutput(ModelOutputs(), Path(folder), Path("scan"), None, False).write(maps, None)
            seconds.append(time.process_time() - start)
    return min(seconds)


def main() -> None:
    model = load_model(*sys.argv[1:2])
    on_phantoms(model)
    on_small_heads(model)
    if PANEL:
        on_the_panel(model)
    off_the_grid(model)
    cost(model)


if __name__ == "__main__":
    main()
