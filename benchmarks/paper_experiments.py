"""The experiments of Huang et al., on the phantom and the rat case: tables and figures."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from admm_t2star import Simulation, Weights
from admm_t2star.operators.fourier import fft2c
from admm_t2star.simulation.phantom import PROTOCOLS
from benchmarks import bart
from benchmarks.cases import RAT_NAME, RESULTS, Case, phantom_case, rat_case
from benchmarks.record import table
from benchmarks.scoring import Score, best, score

RATES = (0.1, 0.2, 0.3, 0.4, 0.5)
METHODS = ("joint", "decoupled", "model-based", "BART", "unrolled")
TUNING_SUBJECT, SUBJECTS = 100, range(101, 107)
SPARSITIES = (3e-4, 1e-3, 3e-3, 1e-2)
DESIGNS: dict[str, dict[str, Any]] = {
    "complementary, d_min 2": {},
    "fixed": {"pattern": "fixed"},
    "d_min 0": {"d_min": 0},
    "variable density": {"variable_density": True},
}


def subject(seed: int, protocol: int, rate: float, **design: Any) -> Case:
    times = tuple(PROTOCOLS[protocol].tolist())
    simulation = Simulation(shape=(96, 96), echo_times=times, calibration=16, rate=rate, seed=seed)
    return phantom_case(replace(simulation, **design))


@cache
def tuned(protocol: int, rate: float) -> dict[str, Weights | str | None]:
    """By the paper's divide-and-conquer search on one slice: at 10%, or at 30% for all above."""
    if rate not in (0.1, 0.3):
        return tuned(protocol, 0.3)
    case = subject(TUNING_SUBJECT, protocol, rate)
    echoes = best(case, "decoupled", [Weights(value) for value in SPARSITIES])
    fits = [replace(echoes, lambda2=value, lambda3=value) for value in (2e-3, 6e-3, 2e-2)]
    decoupled = best(case, "decoupled", fits)
    couplings = [replace(decoupled, lam=lam, rho=5 * lam) for lam in (0.007, 0.02, 0.06)]
    model = best(case, "model-based", [Weights(value, 3e-4) for value in SPARSITIES])
    regularisers = [f"-R L:6:6:{value} -b8" for value in (3e-4, 1e-3, 3e-3)]
    regularisers += [f"-R W:6:32:{value}" for value in (1e-3, 3e-3, 1e-2)]
    return {
        "decoupled": decoupled,
        "joint": best(case, "joint", couplings),
        "model-based": best(
            case, "model-based", [replace(model, lambda2=v) for v in (1e-4, 3e-4, 1e-3)]
        ),
        "BART": best(case, "BART", regularisers),
        "unrolled": None,
    }


def mean(scores: list[Score]) -> tuple[float, float]:
    return float(np.mean([s.r2star for s in scores])), float(np.mean([s.s0 for s in scores]))


def compare_methods() -> None:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    titles = {1: "phantom, 6 echoes", 2: "phantom, 4 echoes", 0: RAT_NAME}
    rows, unconverged = [], 0
    for column, (protocol, title) in zip(figure.subplots(2, 3).T, titles.items(), strict=True):
        errors = np.zeros((len(RATES), len(METHODS), 2))
        for rate, by_method in zip(RATES, errors, strict=True):
            cases = [subject(s, protocol, rate) for s in SUBJECTS] if protocol else [rat_case(rate)]
            settings = tuned(protocol or 1, rate)
            if not protocol:  # BART gets its best settings for this very case
                settings = settings | {"BART": bart.LOW_RANK if rate < 0.15 else bart.WAVELET}
            cells = []
            for index, method in enumerate(METHODS):
                scores = [score(case, method, settings[method]) for case in cases]
                by_method[index] = mean(scores)
                unconverged += sum(s.converged is False for s in scores)
                spread = f" ± {np.std([s.r2star for s in scores], ddof=1):.3f}" if protocol else ""
                cells.append(f"{by_method[index, 0]:.3f}{spread} / {by_method[index, 1]:.3f}")
            rows.append([title, f"{rate:.0%}", *cells])
        for axes, values, name in zip(
            column, np.moveaxis(errors, 2, 0), ("R2*", "S0"), strict=True
        ):
            axes.plot(np.multiply(RATES, 100), values, "o-", label=METHODS)
            axes.set(title=title, xlabel="sampling, %", ylabel=f"error of {name}", ylim=(0, None))
    figure.axes[0].legend()
    figure.savefig(RESULTS / "paper-methods.png", dpi=80)
    title = f"Error of R2* / S0 ({unconverged} exact solves stopped at their iteration limit)"
    table("paper-methods", title, ["Scan", "Rate", *METHODS], rows)


def compare_sampling() -> None:
    figure, rows = Figure(figsize=(10, 3.5), layout="constrained"), []
    for axes, method in zip(figure.subplots(1, 2, sharey=True), ("joint", "unrolled"), strict=True):
        for offset, rate in enumerate((0.1, 0.3)):
            setting = tuned(1, rate)[method]
            errors = [
                mean([score(subject(s, 1, rate, **design), method, setting) for s in SUBJECTS])[0]
                for design in DESIGNS.values()
            ]
            rows.append([method, f"{rate:.0%}", *errors])
            axes.barh(np.arange(len(DESIGNS)) + 0.4 * offset, errors, 0.4, label=f"{rate:.0%}")
        axes.set(title=method, xlabel="error of R2*")
        axes.set_yticks(np.arange(len(DESIGNS)) + 0.2, DESIGNS)
        axes.legend()
    figure.savefig(RESULTS / "paper-sampling.png", dpi=80)
    table("paper-sampling", "Error of R2* by sampling design", ["Method", "Rate", *DESIGNS], rows)


def transfer_weights() -> None:
    weights, rows = tuned(1, 0.1)["joint"], []
    assert isinstance(weights, Weights)
    nearby = [replace(weights, lambda1=weights.lambda1 * factor) for factor in (1 / 3, 1, 3)]
    for seed in SUBJECTS:
        case = subject(seed, 1, 0.1)
        own = best(case, "joint", nearby)
        rows.append([seed, *(score(case, "joint", w).r2star for w in (weights, own))])
    header = ["Subject", "Weights of another subject", "Its own best λ1"]
    table("paper-transfer", f"Error of joint at 10%, from {weights}", header, rows)


def try_moba() -> None:
    """On a fully sampled slice, where anything that converges is close to the truth."""
    simulation = Simulation(shape=(48, 48), coils=4, calibration=16, rate=1, seed=TUNING_SUBJECT)
    case, field = phantom_case(simulation), simulation.truth().field_hz
    decay = case.s0 * np.exp(-case.r2star * case.echo_times[:, None, None, None])
    control = replace(case, kspace=fft2c(torch.from_numpy(decay)).numpy())
    options = "-rQ:1 -rS:0 -rW:3:64:1 -i10 -C50 -u0.0001 -R3"
    rows = []
    for name, scan, extra, start in (
        ("Control: no field, no noise, one uniform coil", control, "", None),
        ("The phantom", case, "", None),
        ("From its true field", case, "", field),
        ("From its true field, smoothed less", case, " -b22:1", field),
        ("From its true field, not smoothed", case, " -b0:1", field),
    ):
        error = scan.error(bart.moba(scan, options + extra, start))
        rows.append([name, "yes" if error < 0.2 else "no"])
    table("paper-moba", f"`bart moba -G -m3 {options}`", ["Slice", "Error below 0.2"], rows)


if __name__ == "__main__":
    for experiment in (compare_methods, compare_sampling, transfer_weights, try_moba):
        experiment()
