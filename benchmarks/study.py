"""Time and memory of `admm-t2star bids` on simulated studies, and a run that is killed half-way.

python -m benchmarks.study [--scans 200] [--size 48x48x4]
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np

ECHO_TIMES = 0.004 + 0.005 * np.arange(6)


def write_study(root: Path, scans: int, shape: tuple[int, ...]) -> None:
    """A noisy cylinder for each subject, with sidecars that all of them inherit."""
    root.mkdir()
    (root / "dataset_description.json").write_text('{"Name": "Cylinders", "BIDSVersion": "1.10.0"}')
    for echo, seconds in enumerate(ECHO_TIMES, 1):
        (root / f"echo-{echo}_MEGRE.json").write_text(json.dumps({"EchoTime": seconds}))
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    for number in range(scans):
        rng, folder = np.random.default_rng(number), root / f"sub-{number:04d}" / "anat"
        folder.mkdir(parents=True)
        rate = rng.uniform(15, 50) * (1 + (x > 0.3))
        for echo, seconds in enumerate(ECHO_TIMES, 1):
            noise = rng.normal(0, 10, (*shape, 2)) @ [1, 1j]
            values = abs(1000 * (x**2 + y**2 < 0.7) * np.exp(-rate * seconds) + noise)
            image = nibabel.Nifti1Image(values.astype(np.float32), np.eye(4))
            image.to_filename(folder / f"sub-{number:04d}_echo-{echo}_MEGRE.nii.gz")


def start(dataset: Path, output: Path, *options: str) -> subprocess.Popen[bytes]:
    words = [sys.executable, "-m", "admm_t2star", "bids", dataset, output, "participant", *options]
    return subprocess.Popen(
        list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def measure(title: str, process: subprocess.Popen[bytes]) -> None:
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{title}: the command failed")
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(f"{title:28}{seconds:6.1f} s of CPU{megabytes:6.0f} MB", flush=True)


def differing_files(one: Path, other: Path) -> list[Path]:
    def content(path: Path) -> bytes | bool:
        return path.read_bytes() if path.is_file() else path.is_dir()

    names = {path.relative_to(folder) for folder in (one, other) for path in folder.rglob("*")}
    return sorted(name for name in names if content(one / name) != content(other / name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=200)
    parser.add_argument("--size", default="48x48x4")
    options = parser.parse_args()
    with TemporaryDirectory() as name:
        raw, whole, killed = (Path(name, folder) for folder in ("raw", "whole", "killed"))
        write_study(raw, options.scans, tuple(map(int, options.size.split("x"))))
        for count in (4, options.scans // 4):
            labels = [f"{number:04d}" for number in range(count)]
            measure(
                f"{count} scans", start(raw, Path(name, str(count)), "--participant-label", *labels)
            )
        measure(f"{options.scans} scans", start(raw, whole))
        measure("again, with nothing to do", start(raw, whole))

        process = start(raw, killed)
        while process.poll() is None and len(list(killed.glob("logs/sub-*"))) < options.scans // 2:
            time.sleep(0.2)
        process.kill()
        process.wait()
        measure(f"after a kill at {len(list(killed.glob('logs/sub-*')))} scans", start(raw, killed))
        differing = differing_files(whole, killed)
        print(f"{len(differing)} files differ from those of the unbroken run", *differing[:5])


if __name__ == "__main__":
    main()
