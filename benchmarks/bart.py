"""BART, the tool to beat: `ecalib` and `pics`, then the same fit as the reference."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import Case

# The best of 13 settings on the rat case at 10%, and of 9 at 20%.
LOW_RANK, WAVELET = "-R L:6:6:.0003 -b8", "-R W:6:32:.003"


def version() -> str:
    return subprocess.check_output(["bart", "version"], text=True).strip()


def pics(
    case: Case,
    regulariser: str = LOW_RANK,
    iterations: int = 100,
    coils: int | None = None,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """R2*, S0, and the seconds that BART's own processes took; files and the fit are not timed."""
    compress = [f"cc -p{coils} raw kspace"] if coils else []
    lines = [
        *compress,
        "slice 5 0 kspace first",
        "ecalib -m1 first maps",
        f"pics -S -e -i{iterations} {regulariser} kspace maps images",
    ]
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name) / ("raw" if coils else "kspace"), case.kspace)
        seconds = _run(lines, name, threads)
        magnitudes = np.abs(_read(Path(name) / "images", case))
    return *_fit(magnitudes, case.echo_times), seconds


def moba(case: Case, options: str) -> np.ndarray:
    """R2* from `moba -G -m3`; all NaN if it stops with an error."""
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name) / "kspace", case.kspace)
        _write(Path(name) / "times", 1e3 * case.echo_times.reshape(-1, 1, 1, 1))
        try:
            _run([f"moba -G -m3 {options} kspace times maps"], name, None)
            return _read(Path(name) / "maps", case)[1].real
        except subprocess.CalledProcessError:
            return np.full(case.r2star.shape, np.nan)


def _run(lines: list[str], folder: str, threads: int | None) -> float:
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    start = time.perf_counter()
    for line in lines:
        command = ["bart", *line.split()]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _write(stem: Path, kspace: np.ndarray) -> None:
    array = kspace.transpose(2, 3, 1, 0)[None, :, :, :, None].astype(np.complex64)
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.ravel("F").tofile(stem.with_suffix(".cfl"))


def _read(stem: Path, case: Case) -> np.ndarray:
    values = np.fromfile(stem.with_suffix(".cfl"), np.complex64)
    return values.reshape(-1, *case.r2star.shape[::-1]).transpose(0, 2, 1)


def _fit(magnitudes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of [1, −t] and log-magnitudes, each weighted by its magnitude, per voxel."""
    sizes = np.moveaxis(magnitudes, 0, -1).astype(float).clip(1e-9 * magnitudes.max())
    design = sizes[..., None] * np.stack([np.ones_like(times), -times], 1)
    solution = (np.linalg.pinv(design) @ (sizes * np.log(sizes))[..., None])[..., 0]
    return solution[..., 1], np.exp(solution[..., 0].clip(max=50))
