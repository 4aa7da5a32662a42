"""Time and memory beside BART, side by side in one run. Use a quiet machine."""

import os
import signal
import statistics
import tempfile
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import torch

from admm_t2star.cli.process import keep_freed_memory
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.simulation.scan import along_readout
from benchmarks import bart
from benchmarks.cases import RAT_NAME, Case, rat_case
from benchmarks.disturbances import run_with_killed_worker, stop_midway
from benchmarks.record import hardware, measure, table

SLICES = 16
CORES = os.cpu_count() or 1


def r2star_in(folder: Path) -> np.ndarray:
    return nibabel.Nifti1Image.from_filename(next(folder.glob("*_R2starmap.nii.gz"))).get_fdata()


def save_volume(case: Case, slices: int, path: Path) -> Path:
    """Copies of the slice, each at another phase and brightness."""
    factors = along_readout(np.linspace(0.8, 1.2, slices) * np.exp(1j * np.arange(slices) ** 2))
    kspace = case.kspace[:, :, None] * factors.astype(np.complex64)[:, None, None]
    return replace(case, kspace=kspace).save(path)


def beside_bart(case: Case, volume: Path, work: Path) -> float:
    """Returns our seconds per slice of the volume."""
    scan = case.save(work / "slice.npz")
    runs = [measure("recon", scan, "-o", work / "slice", "--overwrite") for _ in range(5)]
    ours = statistics.median(run.seconds for run in runs)
    per_slice = measure("recon", volume, "-o", work / "volume").seconds / SLICES
    r2star, _, theirs = bart.pics(case)
    volume_error = float(np.mean([case.error(plane) for plane in r2star_in(work / "volume")]))
    points = [
        ("admm-t2star, one slice, whole process", ours, case.error(r2star_in(work / "slice"))),
        (f"admm-t2star, per slice of {SLICES}", per_slice, volume_error),
        ("BART, 100 iterations", theirs, case.error(r2star)),
    ]
    for iterations, coils in ((30, None), (10, None), (100, 7), (30, 7), (10, 7), (3, 7)):
        with ThreadPoolExecutor(CORES) as pool:
            jobs = [
                pool.submit(bart.pics, case, bart.LOW_RANK, iterations, coils, 1)
                for _ in range(CORES)
            ]
        results = [job.result() for job in jobs]
        name = f"BART, {iterations} iterations, {coils or 'all'} coils, one process per core"
        points.append((name, max(r[2] for r in results) / CORES, case.error(results[0][0])))
    rows = [(name, f"{t:.2f}", f"{theirs / t:.1f}×", error) for name, t, error in points]
    title = f"{RAT_NAME} at 10%; {hardware()}; BART {bart.version()}"
    table("speed", title, ["Run", "Seconds a slice", "Speed", "Error"], rows)
    return per_slice


def threads_or_processes(case: Case, per_slice: float, work: Path) -> None:
    share = save_volume(case, SLICES // CORES, work / "share.npz")
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"), ThreadPoolExecutor(CORES) as pool:
        jobs = [
            pool.submit(measure, "recon", share, "-o", work / f"share{n}") for n in range(CORES)
        ]
        processes = max(job.result().seconds for job in jobs) / (SLICES // CORES * CORES)
    rows = [("a thread per core (the default)", per_slice), ("a process per core", processes)]
    table("threads", f"A volume of {SLICES} slices", ["Slices run on", "Seconds a slice"], rows)


def milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * min(timeit.repeat(call, number=1, repeat=7))


def normal_beside_its_ffts(coils: int, shape: tuple[int, int]) -> list[object]:
    maps, images = (torch.randn(1, n, *shape, dtype=torch.complex64) for n in (coils, 6))
    encoding = CartesianSense(maps, torch.rand(1, 6, *shape) < 0.1)
    everything = (images[0, :, None] * maps[0]).flatten(0, 1)
    block = everything[: torch.get_num_threads()].clone()

    def round_trip(batch: torch.Tensor) -> torch.Tensor:
        return torch.fft.ifft2(torch.fft.fft2(batch), norm="forward")

    def repeated(batches: list[torch.Tensor]) -> None:
        for batch in batches:
            round_trip(batch)

    normal = milliseconds(lambda: encoding.normal(images))
    bare = [
        milliseconds(lambda: round_trip(everything)),
        milliseconds(lambda: repeated(list(everything.split(len(block))))),
        milliseconds(lambda: repeated([block] * (len(everything) // len(block)))),
    ]
    size = f"6 × {coils} × {shape[0]} × {shape[1]}"
    return [size, f"{normal:.0f}", *(f"{t:.0f} ({normal / t:.2f}×)" for t in bare)]


def wavelet_round_trip(size: int) -> list[object]:
    images = torch.randn(6, size, size)
    frame = WaveletFrame(images)
    spent = milliseconds(lambda: frame.synthesise(*frame.analyse(images)))
    return [f"{size} × {size}", f"{spent:.0f}", f"{1e6 * spent / images.numel():.0f}"]


def kernels() -> None:
    keep_freed_memory()
    torch.set_num_threads(1)  # as each slice of a volume runs
    header = ["Size", "AᴴA", "Its FFTs, in one call", "Image by image", "On one image, in cache"]
    rows = [normal_beside_its_ffts(*size) for size in ((7, (256, 256)), (32, (320, 280)))]
    table("normal", "Milliseconds on one core", header, rows)
    header = ["Size", "Milliseconds", "Nanoseconds a voxel"]
    table("wavelets", "Db1–Db8 round trip, 6 images", header, map(wavelet_round_trip, (256, 512)))


def scaling(work: Path) -> None:
    usages = []
    for slices in (12, 120):
        scan = work / f"{slices}.h5"
        measure("simulate", "-o", scan, "--size", f"{slices}x256x256")
        usages.append(measure("recon", scan, "-o", work / f"out{slices}"))
    few, many = usages
    rows = [(n, f"{u.seconds:.1f}", f"{u.gigabytes:.2f}") for n, u in ((12, few), (120, many))]
    ratios = (
        "Ratio",
        f"{many.seconds / few.seconds:.1f}×",
        f"{many.gigabytes / few.gigabytes:.2f}×",
    )
    title = "A phantom of 256 × 256 slices, 6 echoes and 16 coils at 10%, from ISMRMRD"
    table("scaling", title, ["Slices", "Seconds", "Peak GB"], [*rows, ratios])


def disturbed(volume: Path, work: Path) -> None:
    stop_midway(volume, work / "resumed", signal.SIGKILL)
    measure("recon", volume, "-o", work / "resumed")
    run_with_killed_worker(volume, work / "dask")
    rows = [
        (title, f"{np.abs(r2star_in(work / name) - r2star_in(work / 'volume')).max():g}")
        for title, name in (("Killed and resumed", "resumed"), ("A Dask worker killed", "dask"))
    ]
    table("disturbed", "Beside an undisturbed run", ["Run", "Largest difference, 1/s"], rows)


def main() -> None:
    case = rat_case()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        volume = save_volume(case, SLICES, work / "volume.npz")
        threads_or_processes(case, beside_bart(case, volume, work), work)
        scaling(work)
        disturbed(volume, work)
    kernels()


if __name__ == "__main__":
    main()
