"""The shipped weights and the exact methods, on the rat case and on phantoms neither has seen."""

import warnings
from dataclasses import replace

import numpy as np

from admm_t2star import ReconstructionWarning, Simulation, reconstruct
from benchmarks import bart
from benchmarks.cases import RAT_NAME, phantom_case, rat_case
from benchmarks.record import table
from benchmarks.scoring import score


def rat() -> None:
    rows = []
    for rate, setting in ((0.1, bart.LOW_RANK), (0.2, bart.WAVELET)):
        methods = ["unrolled", "BART", *(("joint", "decoupled") if rate == 0.1 else ())]
        for method in methods:
            found = score(rat_case(rate), method, setting if method == "BART" else None)
            converged = "" if found.converged is None else str(found.converged)
            rows.append([f"{rate:.0%}", method, found.r2star, f"{found.bias:+.1%}", converged])
    table("rat", RAT_NAME, ["Rate", "Method", "Error", "Bias", "Converged"], rows)


def scale() -> None:
    case = rat_case()
    plain, *scaled = (
        reconstruct(case.kspace * np.float32(factor), case.echo_times).r2star[case.region]
        for factor in (1, 1e-7, 1e6)
    )
    rows = [[f"{np.abs(r2star / plain - 1).max():.4%}" for r2star in scaled]]
    table("scale", "Largest change of R2* in the brain", ["k-space × 1e-7", "× 1e6"], rows)


def lesions() -> None:
    rows = []
    for coils in (16, 32):
        bleeds, nuclei = [], []
        for seed in range(200, 208):
            simulation = Simulation(shape=(256, 256), coils=coils, seed=seed)
            truth = simulation.truth()
            r2star = reconstruct(simulation.kspace(), simulation.echo_times).r2star
            regions = [truth.microbleeds == label for label in np.unique(truth.microbleeds)[1:]]
            bleeds += [r2star[at].mean() / truth.r2star[at].mean() - 1 for at in regions]
            nuclei.append(r2star[truth.nuclei].mean() / truth.r2star[truth.nuclei].mean() - 1)
        for name, misses, limit in (("microbleeds", bleeds, 0.15), ("nuclei", nuclei, 0.03)):
            sizes = np.abs(misses)
            within = f"{np.sum(sizes <= limit)} of {len(sizes)} within {limit:.0%}"
            spread = (f"{np.mean(misses):+.1%}", f"{sizes.mean():.1%}", f"{sizes.max():.1%}")
            rows.append([coils, name, *spread, within])
    header = ["Coils", "Region", "Mean", "Mean absolute", "Worst", "Count"]
    table("lesions", "Regional mean R2* beside the truth, 8 phantoms at 10%", header, rows)


def hard_scans() -> None:
    plain = Simulation(shape=(160, 160), calibration=16, seed=300)
    variants = {
        "bipolar": replace(plain, bipolar_offsets=True),
        "fat": replace(plain, fat=True),
        "2 echoes": replace(plain, echo_times=(0.006, 0.026)),
        "15 echoes": replace(plain, echo_times=tuple(0.003 + 0.003 * n for n in range(15))),
        "fixed mask": replace(plain, pattern="fixed"),
    }
    rows = [
        [name, *(score(phantom_case(simulation), m).r2star for m in ("unrolled", "joint"))]
        for name, simulation in variants.items()
    ]
    table("hard-scans", "Error on a phantom at 10%", ["Scan", "unrolled", "joint"], rows)


def long_trains() -> None:
    rows = []
    for span in (1, 2, 3, 5):
        biases = []
        for seed in range(400, 404):
            simulation = Simulation(shape=(160, 160), calibration=16, seed=seed)
            truth = simulation.truth()
            times = 0.004 + np.linspace(0, span, 6) / np.median(truth.r2star[truth.brain])
            case = phantom_case(replace(simulation, echo_times=tuple(times)))
            with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
                biases.append(case.bias(reconstruct(case.kspace, times).r2star))
        rows.append([span, f"{np.mean(biases):+.1%}"])
    table("long-trains", "4 phantoms with 6 echoes at 10%", ["Span, in T2*", "Bias"], rows)


if __name__ == "__main__":
    for benchmark in (rat, scale, lesions, hard_scans, long_trains):
        benchmark()
