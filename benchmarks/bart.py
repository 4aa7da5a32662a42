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
# The same joint wavelets, for an image along the first two axes.
_RADIAL = "-R W:3:32:.003"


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
        _write(Path(name) / ("raw" if coils else "kspace"), _samples(case.kspace))
        seconds = _run(lines, name, threads)
        magnitudes = np.abs(_read(Path(name) / "images", case))
    return *_fit(magnitudes, case.echo_times), seconds


def radial_pics(case: Case, points: np.ndarray, iterations: int = 100) -> tuple[np.ndarray, float]:
    """R2* and BART's seconds, from `(echo, coil, spoke, sample)` at `(echo, spoke, sample, 2)`."""
    size = len(case.r2star)
    steps = np.pad(size * points, [(0, 0)] * 3 + [(0, 1)])
    lines = [
        "cc -A -p7 raw kspace",
        "slice 5 0 kspace first",
        "slice 5 0 steps spokes",
        f"nufft -i -d{size}:{size}:1 spokes first coils",
        "fft -u 3 coils grid",
        "ecalib -m1 grid maps",
        f"pics -S -e -i{iterations} {_RADIAL} -t steps kspace maps images",
    ]
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name) / "raw", _samples(case.kspace.swapaxes(2, 3)))
        _write(Path(name) / "steps", steps.T[:, :, :, None, None])
        seconds = _run(lines, name, None)
        magnitudes = np.abs(_read(Path(name) / "images", case))
    return _fit(magnitudes, case.echo_times)[0], seconds


def moba(case: Case, options: str, field_hz: np.ndarray | None = None) -> np.ndarray:
    """R2* of a fully sampled square slice from `moba -G -m3`, started at `field_hz` if given.

    The grid goes in as a trajectory, since moba is far less accurate on Cartesian input.
    """
    size, echoes = len(case.r2star), len(case.echo_times)
    grid = np.stack([*(np.indices((size, size)) - size // 2), np.zeros((size, size))])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder / "kspace", _samples(case.kspace))
        _write(folder / "grid", np.repeat(grid[..., None, None, None], echoes, -1))
        _write(folder / "times", 1e3 * case.echo_times.reshape(1, 1, 1, 1, 1, -1))
        if field_hz is not None:
            start = np.zeros((2 * size, 2 * size, 1, 1, 1, 1, 3))
            start[..., 0] = 0.1
            start[:, :, 0, 0, 0, 0, 2] = np.pad(field_hz / 1e3, size // 2, "edge")
            _write(folder / "start", start)
            options += " -I start"
        crop = f"resize -c 0 {size} 1 {size} padded maps"
        _run([f"moba -G -m3 {options} -o1 -t grid kspace times padded", crop], name, None)
        return _read(folder / "maps", case)[1].real


def _run(lines: list[str], folder: str, threads: int | None) -> float:
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    start = time.perf_counter()
    for line in lines:
        command = ["bart", *line.split()]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _samples(kspace: np.ndarray) -> np.ndarray:
    """`(echo, coil, ky, kz)` in BART's order of axes."""
    return kspace.transpose(2, 3, 1, 0)[None, :, :, :, None]


def _write(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))


def _read(stem: Path, case: Case) -> np.ndarray:
    values = np.fromfile(stem.with_suffix(".cfl"), np.complex64)
    return values.reshape(-1, *case.r2star.shape[::-1]).transpose(0, 2, 1)


def _fit(magnitudes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of [1, −t] and log-magnitudes, each weighted by its magnitude, per voxel."""
    sizes = np.moveaxis(magnitudes, 0, -1).astype(float).clip(1e-9 * magnitudes.max())
    design = sizes[..., None] * np.stack([np.ones_like(times), -times], 1)
    solution = (np.linalg.pinv(design) @ (sizes * np.log(sizes))[..., None])[..., 0]
    return solution[..., 1], np.exp(solution[..., 0].clip(max=50))
