"""The default masks of `design` beside the panel's uniform ones, at the same number of samples.

python -m benchmarks.sampling_design [--search] [WEIGHTS]

With --search, instead: the candidates on simulated objects, from which the default was chosen.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import gmean

from admm_t2star import ReconstructionWarning, design, load_model, reconstruct
from admm_t2star.operators.fourier import fft2c
from admm_t2star.sampling.density import Falloff, stratified_masks
from admm_t2star.sampling.masks import Pattern, poisson_disk
from admm_t2star.simulation.acquisition import complex_noise
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.solvers.reference import fit_echoes
from admm_t2star.solvers.unrolled import UnrolledADMM
from benchmarks.cases import PANEL, Case, panel_case
from benchmarks.record import table

RATE = 0.1
PANEL_AT_THIS_RATE = ("rat-10", "rat-edge", "rat-shaded", "rat-echo-phases", "rat-poor-shim")
SIDE, OBJECTS = 192, 8


@dataclass(frozen=True)
class Candidate:
    """No falloff stands for the uniform Poisson disk."""

    falloff: Falloff | None
    pattern: Pattern = "complementary"
    centre: int = 24

    def draw(self, size: tuple[int, ...], seed: int) -> np.ndarray:
        (echoes, y, z), rng = size, np.random.default_rng(seed)
        if self.falloff is None:
            return poisson_disk((y, z), echoes, RATE, pattern=self.pattern, seed=rng).mask
        probabilities = self.falloff.probabilities((y, z), round(RATE * y * z), self.centre)
        return stratified_masks(probabilities, echoes, self.pattern, rng)


CANDIDATES = {
    "default": Candidate(Falloff()),
    "uniform Poisson disk": Candidate(None),
    **{f"power {power}": Candidate(Falloff(power=power)) for power in (1, 2, 3)},
    "knee 0.05": Candidate(Falloff(knee=0.05)),
    "with corners": Candidate(Falloff(elliptical=False)),
    **{f"centre {side}": Candidate(Falloff(), centre=side) for side in (16, 32)},
    "independent masks": Candidate(Falloff(), "independent"),
    "one mask for all echoes": Candidate(Falloff(), "fixed"),
}


def check_on_panel(model: UnrolledADMM) -> None:
    if not PANEL:
        sys.exit("The panel's measured scans are not beside the checkout; try --search.")
    rows, ratios = [], []
    for name in PANEL_AT_THIS_RATE:
        case, uniform = panel_case(name, full=True), (panel_case(name).kspace != 0).any(1)
        # Only the lines and partitions, and the number of echoes, shape the masks.
        designed = design((32, *uniform.shape[1:]), 1, 0.01 * np.arange(1, len(uniform) + 1)).mask
        assert designed.sum() == uniform.sum()
        maps = [solved(case, mask, model) for mask in (uniform, designed)]
        errors, biases = [*map(case.error, maps)], [f"{case.bias(r2star):+.1%}" for r2star in maps]
        ratios.append(errors[1] / errors[0])
        rows.append([name, *errors, ratios[-1], *biases])
    rows.append(["geometric mean", "", "", float(gmean(ratios)), "", ""])
    header = ["Case", "Uniform", "Default design", "Ratio", "Bias, uniform", "Bias, design"]
    table("sampling-design", f"Error of R2* at {RATE:.0%}", header, rows)


def search(model: UnrolledADMM) -> None:
    objects, rows = list(simulated_objects()), []
    for name, candidate in CANDIDATES.items():
        errors, levels = [], []
        for seed, (case, lesions) in enumerate(objects):
            r2star = solved(case, candidate.draw(case.kspace[:, 0].shape, seed), model)
            errors.append(case.error(r2star))
            levels.append(1 + replace(case, region=lesions).bias(r2star))
        half = OBJECTS // 2
        means = map(gmean, (errors, errors[:half], errors[half:]))
        rows.append([name, *map(float, means), float(np.mean(levels))])
    header = ["Masks", "Error", "Good shim", "Poor shim", "R2* in small lesions over the truth"]
    title = f"Geometric mean error of {OBJECTS} simulated objects at {RATE:.0%}"
    table("sampling-search", title, header, rows)


def solved(full: Case, mask: np.ndarray, model: UnrolledADMM) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        return reconstruct(full.kspace * mask[:, None], full.echo_times, weights=model).r2star


def simulated_objects() -> Iterator[tuple[Case, np.ndarray]]:
    """Heads and patchworks in turn, fully sampled by 16 coils, and where their lesions are.

    All have grain. The second half has a poor shim, which moves the last echo by 20 samples.
    """
    from admm_t2star.training.simulator.objects import Scene

    times = torch.linspace(0.004, 0.034, 6)
    scene = Scene(size=SIDE, zoom=1, times=times.numpy(), r2star=30, tesla=None, lesions=20)
    for seed in range(OBJECTS):
        rng = np.random.default_rng([seed, 13])
        echoes, lesions = scene.draw(seed % 2 == 1, rng)
        echoes = echoes / echoes[0].abs().quantile(0.75)
        if seed >= OBJECTS // 2:
            turns = 20 * (times / times[-1])[:, None, None] * torch.arange(SIDE) / SIDE
            echoes = echoes * torch.exp(2j * torch.pi * turns)
        echoes = echoes + complex_noise(echoes.shape, rng.uniform(0.005, 0.025), rng)
        truth = fit_echoes(echoes[None], times, torch.zeros(1))
        r2star, s0 = truth.r2star[0].numpy(), truth.s0[0].numpy()
        tissue = (echoes[0].abs() > 0.3).numpy() & (r2star > 5) & (r2star < 150)
        maps = torch.from_numpy(coil_maps((SIDE, SIDE), 16, rng, 0))
        clean = fft2c(echoes[:, None] * maps)
        kspace = (clean + complex_noise(clean.shape, rng.uniform(0.005, 0.03), rng)).numpy()
        case = Case(f"object {seed}", kspace, times.numpy(), r2star, s0, tissue)
        yield case, tissue & (lesions.numpy() > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="?")
    parser.add_argument("--search", action="store_true")
    arguments = parser.parse_args()
    model = load_model(arguments.weights) if arguments.weights else load_model()
    (search if arguments.search else check_on_panel)(model)


if __name__ == "__main__":
    main()
