"""What `train` gains and costs. Use a quiet machine."""

import itertools
import statistics
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from admm_t2star import (
    ExactADMM,
    ReconstructionWarning,
    Simulation,
    Weights,
    prepare,
    reconstruct,
    train,
)
from admm_t2star.pipeline.recon.method import retained_signal_for
from admm_t2star.simulation.phantom import PROTOCOLS
from admm_t2star.solvers.unrolled import UnrolledADMM
from benchmarks.cases import RAT_NAME, Case, phantom_case, rat_case
from benchmarks.record import hardware, measure, table

# Half a decade apart, around the values that training starts from.
GRID = (0.1, 0.32, 1, 3.2, 10)


def error_with(case: Case, weights: Path | UnrolledADMM | None) -> float:
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        return case.error(reconstruct(case.kspace, case.echo_times, weights=weights).r2star)


def on_the_rat(work: Path) -> None:
    case = rat_case()
    rows: list[list[object]] = [["shipped", error_with(case, None), "", ""]]
    for name, scan, flags in (
        ("supervised", rat_case(full=True), ["--rate", "0.1"]),
        ("self-supervised", case, ["--self-supervised"]),
    ):
        usage = measure("train", scan.save(work / "scan.npz"), "-o", work / name, *flags)
        error = error_with(case, work / name / "weights.safetensors")
        rows.append([name, error, f"{usage.seconds / 60:.1f}", f"{usage.gigabytes:.2f}"])
    title = f"{RAT_NAME} at 10%, on the slice that was trained on; {hardware()}"
    table("tuning", title, ["Weights", "Error", "Minutes", "Peak GB"], rows)


def paper_model(weights: Weights) -> UnrolledADMM:
    return UnrolledADMM(preset="paper", weights=weights)


@torch.no_grad()
def grid_search(case: Case) -> Weights:
    """The paper's order: λ1 and then λ2, λ3 with the decay model off; then λ, ρ."""
    start, pairs = Weights(), list(itertools.product(GRID, GRID))
    apart = replace(start, lam=1e-9, rho=1e-9)
    retained = retained_signal_for(paper_model(start))
    problem = prepare(case.kspace, case.echo_times, retained_signal=retained)
    lambda1 = min(
        (start.lambda1 * factor for factor in GRID),
        key=lambda value: error_with(case, paper_model(replace(apart, lambda1=value))),
    )
    *_, last = paper_model(replace(apart, lambda1=lambda1)).run_stages(problem)

    def fit_error(weights: Weights) -> float:
        values = {name: torch.full((1, 1, 1, 1), x) for name, x in vars(weights).items()}
        maps = ExactADMM(weights=weights).final_maps(
            last.state, replace(last.stage, weights=values)
        )
        return case.error((maps[0, 1] / problem.echo_times.mean()).numpy())

    fits = [Weights(lambda1, start.lambda2 * a, start.lambda3 * b) for a, b in pairs]
    fitted = min(fits, key=fit_error)
    couplings = [replace(fitted, lam=start.lam * a, rho=start.rho * b) for a, b in pairs]
    return min(couplings, key=lambda weights: error_with(case, paper_model(weights)))


def tune_both_ways(simulation: Simulation, output: Path) -> list[list[object]]:
    """For each way of tuning: its errors against the truth, and its seconds."""
    full = replace(simulation, rate=1).kspace()
    reference = reconstruct(full, simulation.echo_times)
    own = phantom_case(simulation)
    overrides = ["experiment=paper", "sampling.calibration=16", f"sampling.rate={simulation.rate}"]

    start = time.perf_counter()
    searched = paper_model(grid_search(replace(own, r2star=reference.r2star)))
    middle = time.perf_counter()
    options = {"output": output, "tissue_mask": own.region, "quiet": True}
    trained = train(full, simulation.echo_times, overrides=overrides, **options)  # type: ignore[arg-type]
    seconds = (0, middle - start, time.perf_counter() - middle)

    others = [phantom_case(replace(simulation, seed=simulation.seed + n)) for n in (1, 2, 3)]
    remasked = [replace(own, kspace=full * (other.kspace != 0)) for other in others]
    tunings: dict[str, Path | UnrolledADMM] = {
        "Untuned": paper_model(Weights()),
        "Grid search": searched,
        "`experiment=paper`": trained,
    }

    def error(cases: list[Case], weights: Path | UnrolledADMM) -> float:
        return statistics.mean(error_with(case, weights) for case in cases)

    return [
        [name, error(remasked, weights), error(others, weights), f"{spent:.0f}"]
        for (name, weights), spent in zip(tunings.items(), seconds, strict=True)
    ]


def beside_grid_search(work: Path) -> None:
    first = Simulation(shape=(128, 128), calibration=16, pattern="independent", seed=100)
    second = replace(first, echo_times=tuple(PROTOCOLS[2].tolist()), rate=0.2, seed=500)
    rows = [
        [name, *row]
        for name, simulation in (("6 echoes at 10%", first), ("4 echoes at 20%", second))
        for row in tune_both_ways(simulation, work / name)
    ]
    header = ["Protocol", "Tuning", "Its phantom, 3 new masks", "3 other phantoms", "Seconds"]
    table("grid-search", "The paper's model, tuned on one phantom", header, rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        on_the_rat(Path(folder))
        beside_grid_search(Path(folder))
