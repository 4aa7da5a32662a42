"""The default model on measured images under the conditions of real scanners.

python -m benchmarks.panel [errors echo-phases lesions] [--weights FILE]
"""

import sys
import warnings
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from admm_t2star import Maps, ReconstructionWarning, reconstruct
from admm_t2star.operators.fourier import fft2c, ifft2c
from benchmarks.cases import BASELINES, PANEL, Case, panel_case, panel_maps
from benchmarks.record import table

LESION_WIDTH, LESION_SPACING = 3, 16


def solved(case: Case, weights: Path | None) -> Maps:
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        return reconstruct(case.kspace, case.echo_times, weights=weights)


def errors(weights: Path | None) -> None:
    rows = []
    for name in PANEL:
        case, known = panel_case(name), BASELINES[name]
        maps = solved(case, weights)
        found = [f"{case.error(maps.r2star):.4f}", f"{case.bias(maps.r2star):+.1%}"]
        stages = len(maps.history["change"]) + 1
        rows.append([name, *found, known["target"], known.get("bart", ""), stages, maps.warnings])
    header = ["Case", "Error", "Bias", "Target", "BART", "Stages", "Warnings"]
    table("panel", "The panel, with default settings", header, rows)


def echo_phases(weights: Path | None) -> None:
    rng, rows = np.random.default_rng(0), []
    for name in ("rat-10", "kidney-philips"):
        case = panel_case(name)
        phases = np.exp(2j * np.pi * rng.random((len(case.kspace), 1, 1, 1)))
        turned = replace(case, kspace=(case.kspace * phases).astype(np.complex64))
        plain, found = (solved(scan, weights).r2star[case.region] for scan in (case, turned))
        change = np.abs(found - plain).mean() / plain.mean()
        rows.append([name, f"{change:.4%}"])
    title = "Mean change of R2* under a random constant phase on each echo"
    table("echo-phases", title, ["Case", "Change"], rows)


def lesions(weights: Path | None) -> None:
    """Square lesions on a grid across the brain; the same mask and noise with and without."""
    case, full = panel_case("rat-10"), panel_case("rat-10", full=True)
    maps, plain, rows = torch.tensor(panel_maps("rat-10")), solved(case, weights).r2star, []
    images = (ifft2c(torch.tensor(full.kspace)) * maps.conj()).sum(1, keepdim=True)
    y, z = (np.arange(size) % LESION_SPACING < LESION_WIDTH for size in case.region.shape)
    where = y[:, None] & z & case.region
    for added in (15, 60):
        loss = np.expm1(-added * where * case.echo_times[:, None, None, None])
        change = fft2c(images * torch.tensor(loss).float() * maps).numpy() * (case.kspace != 0)
        found = solved(replace(case, kspace=case.kspace + change), weights).r2star
        rows.append([f"+{added}/s", f"{(found - plain)[where].mean() / added:.0%}"])
    title = f"Lesions of {LESION_WIDTH} × {LESION_WIDTH} voxels in rat-10"
    table("measured-lesions", title, ["Lesion", "Contrast that remains"], rows)


if __name__ == "__main__":
    if not PANEL:
        sys.exit("the panel's measured images are not here: see docs/benchmarks.md")
    parts = {"errors": errors, "echo-phases": echo_phases, "lesions": lesions}
    parser = ArgumentParser(prog="python -m benchmarks.panel")
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--weights", type=Path, help="in place of the shipped ones")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.weights)
