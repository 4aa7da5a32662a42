"""The scans that benchmarks run on, and where maps of them are scored."""

import json
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from admm_t2star import Simulation
from admm_t2star.evaluation.scores import relative_bias, relative_error

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "outputs" / "benchmarks"
# Builds the rat case from measured data that this project does not ship.
_RAT_TOOL = ROOT.parent / "shared" / "tools" / "cases.py"
HAS_RAT = _RAT_TOOL.exists()
ABDOMEN = ROOT.parent / "shared" / "data" / "kidney" / "philips.npz"
_PANEL_TOOL, _BASELINES = (_RAT_TOOL.with_name(name) for name in ("panel.py", "baselines.json"))
# For each case of the panel, its `target` and the error of `bart`.
BASELINES = json.loads(_BASELINES.read_text()) if _PANEL_TOOL.exists() else {}
PANEL: list[str] = list(BASELINES)


@dataclass(frozen=True)
class Case:
    """Undersampled k-space with the maps it should give, and where to compare them."""

    name: str
    kspace: np.ndarray
    echo_times: np.ndarray
    r2star: np.ndarray
    s0: np.ndarray
    region: np.ndarray

    def error(self, r2star: np.ndarray) -> float:
        return relative_error(*self._scored(r2star, self.r2star))

    def bias(self, r2star: np.ndarray) -> float:
        return relative_bias(*self._scored(r2star, self.r2star))

    def s0_error(self, s0: np.ndarray) -> float:
        return relative_error(*self._scored(s0, self.s0))

    def save(self, path: Path) -> Path:
        np.savez(path, kspace=self.kspace, te=self.echo_times)
        return path

    def _scored(self, estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.squeeze(estimate)[self.region], truth[self.region]


def phantom_case(simulation: Simulation) -> Case:
    truth, times = simulation.truth(), np.array(simulation.echo_times)
    return Case(repr(simulation), simulation.kspace(), times, truth.r2star, truth.s0, truth.brain)


def rat_case(rate: float = 0.1, seed: int = 0, full: bool = False) -> Case:
    """The rat case; without its data, a phantom of the same size, which `RAT_NAME` then names."""
    if not HAS_RAT:
        simulation = Simulation(shape=(256, 256), rate=rate, seed=seed)
        return phantom_case(replace(simulation, rate=1) if full else simulation)
    folder = RESULTS / "cases" / f"rat-{rate}-{seed}"
    if not (folder / "truth.npz").exists():
        options = ["--rate", str(rate), "--seed", str(seed)]
        subprocess.run([sys.executable, "-B", _RAT_TOOL, "make", folder, *options], check=True)
    return _stored_case(folder, "full.npz" if full else "undersampled.npz")


def panel_case(name: str, full: bool = False) -> Case:
    """One of the `PANEL`: measured images, with simulated coils and undersampling."""
    return _stored_case(_panel_folder(name), "full.npz" if full else "undersampled.npz")


def panel_maps(name: str) -> np.ndarray:
    """The true sensitivities `(coil, y, z)` of a `panel_case`."""
    return np.load(_panel_folder(name) / "truth.npz")["maps"]


def _panel_folder(name: str) -> Path:
    parent = RESULTS / "cases"
    if not (parent / name / "truth.npz").exists():
        subprocess.run([sys.executable, "-B", _PANEL_TOOL, "make", parent, name], check=True)
    return parent / name


def _stored_case(folder: Path, kspace_file: str) -> Case:
    scan = np.load(folder / kspace_file)
    truth = np.load(folder / "truth.npz")
    return Case(folder.name, scan["kspace"], scan["te"], truth["r2star"], truth["s0"], truth["roi"])


RAT_NAME = "rat case" if HAS_RAT else "phantom in place of the rat case"
