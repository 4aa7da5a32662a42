"""The demonstration: simulate a slice, reconstruct it, and compare with the truth."""

from pathlib import Path

import numpy as np

from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.pipeline.api import prepare
from admm_t2star.pipeline.maps.files import RunOutput
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.method import Settings
from admm_t2star.pipeline.recon.run import run_scan
from admm_t2star.report.figures import comparison, png
from admm_t2star.simulation.scan import Simulation
from admm_t2star.solvers.reference import solve_reference


def run_demo(
    simulation: Simulation, folder: Path, overwrite: bool, progress: Progress
) -> dict[str, float]:
    """Write the maps and `demo.png`; returns the mean relative R2* error in the brain by method."""
    if len(simulation.shape) != 2:
        raise InputError("the demo shows one slice; give a --size such as 192x192")
    output = RunOutput(ModelOutputs(), folder, Path("demo"), None, overwrite, extras=("demo.png",))
    kspace, truth = simulation.kspace(), simulation.truth()
    scan = scan_from_array(kspace, simulation.echo_times)
    maps = run_scan(scan, Settings(), progress=progress).maps
    estimates = {
        "Zero-filled": solve_reference(prepare(kspace, simulation.echo_times)).r2star[0].numpy(),
        "admm-t2star": maps.r2star[..., 0],
    }
    errors = {
        name: float(np.mean((np.abs(r2star - truth.r2star) / truth.r2star)[truth.brain]))
        for name, r2star in estimates.items()
    }
    titled = {f"{name}, error {errors[name]:.3f}": r2star for name, r2star in estimates.items()}
    output.write(maps, scan, {"demo.png": png(comparison(truth.r2star, titled, truth.brain))})
    return errors
