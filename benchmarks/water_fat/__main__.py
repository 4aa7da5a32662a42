"""python -m benchmarks.water_fat [PART ...] [--peer PYTHON]

The parts are accuracy, time, memory, measured, coverage and picture.
Times are those of the CPU, for whole processes. `--peer` is a Python that has mri-fatwater, which
is under the GPL and so lives in an environment of its own.
"""

import argparse
import contextlib
import io
import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from matplotlib.figure import Figure

from admm_t2star.cli import run
from admm_t2star.report.figures import R2STAR_COLOURS
from benchmarks.cases import ROOT
from benchmarks.record import COMMAND, hardware, table
from benchmarks.water_fat.body import Protocol, make_body, save_images, save_kspace

MEASURED = ROOT.parent / "shared" / "data" / "water-fat"
WATER_FAT, RATE, SIZE = ("--signal", "water-fat"), 0.2, 160
USUAL = Protocol(3, tuple(1.2 + 1.0 * np.arange(6)))
_SIX_AT_LOW_FIELD = tuple(1.2 + 2.0 * np.arange(6))
PROTOCOLS = {
    "3 T, 6 echoes": USUAL,
    "1.5 T, 6 uneven echoes": Protocol(1.5, (1.2, 2.8, 4.6, 6.2, 8.4, 10.6)),
    "3 T, 8 bipolar echoes": Protocol(3, tuple(1.1 + 0.8 * np.arange(8)), bipolar=0.8),
    "0.35 T, 5 echoes": Protocol(0.35, tuple(3 + 6.5 * np.arange(5)), liver=40),
    "7 T, 6 echoes": Protocol(7, tuple(1 + 0.6 * np.arange(6)), liver=200),
    "1.5 T, 8 echoes, iron": Protocol(1.5, tuple(0.8 + 0.7 * np.arange(8)), liver=1000),
    "1.5 T, 6 echoes, iron and no fat": Protocol(1.5, _SIX_AT_LOW_FIELD, liver=600, fat=0),
    "1.5 T, 6 echoes, first echo off": Protocol(1.5, _SIX_AT_LOW_FIELD, fat=3, first_echo=-0.15),
}
_PEER = """
import sys, numpy
from mri_fatwater import fatwater
scan = numpy.load(sys.argv[1])
fatwater.separate(scan["images"], {"B0": float(scan["tesla"]), "t": scan["te"].tolist()},
                  {"algorithm": "QPBO", "output": ["wat", "fat", "ff", "B0map", "R2map"]})
"""


def maps_of(folder: Path, *arguments: object) -> dict[str, np.ndarray]:
    """Runs a command in this process, and gives its maps by their suffixes."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = run([*map(str, arguments), "-o", str(folder / "out"), "--overwrite"])
    if status:
        raise RuntimeError(f"admm-t2star {arguments} failed")
    return _written(folder / "out")


def usage(*line: object) -> tuple[float, float]:
    """The CPU seconds and the peak gigabytes of a process on one thread."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "OMP_NUM_THREADS": "1"}
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(list(map(str, line)), env=environment, stdout=quiet, stderr=quiet)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{line} failed")
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9


def accuracy(folder: Path) -> None:
    rows = []
    for number, (name, protocol) in enumerate(PROTOCOLS.items()):
        body = make_body(protocol, SIZE)
        inputs = body.save_images(folder / str(number)), body.save_kspace(RATE, folder / "scan.npz")
        for verb, source in zip(("fit", "recon"), inputs, strict=True):
            (out := folder / f"{verb}{number}").mkdir()
            maps = maps_of(out, verb, source, *WATER_FAT)
            fat, r2star = maps["FFmap"] - body.fat_fraction, maps["R2starmap"] - body.r2star
            shares = [abs(fat) > 40, abs(r2star) < maps["uncertainty"]]
            shares.append(abs(fat) < maps["FFuncertainty"])
            liver = (
                f"{fat[body.liver].mean():+.1f}",
                f"{r2star[body.liver].mean() / protocol.liver:+.1%}",
            )
            rows.append([name, verb, *liver, *(f"{x[body.tissue].mean():.1%}" for x in shares)])
    header = ["Protocol", "Verb", "Liver fat, points", "Liver R2*", "Swapped"]
    header += ["Coverage of R2*", "Coverage of fat"]
    table("water-fat-accuracy", "A simulated abdomen", header, rows)


def time(folder: Path) -> None:
    scan = make_body(USUAL, SIZE).save_kspace(RATE, folder / "scan.npz")
    line = (*COMMAND, "recon", scan, "-o", folder / "out", "--overwrite")
    turns = [(usage(*line)[0], usage(*line, *WATER_FAT)[0]) for _ in range(3)]
    default, water_fat = map(statistics.median, zip(*turns, strict=True))
    header = ["One exponential, s", "Water and fat, s", "Ratio"]
    table(
        "water-fat-time",
        f"recon; {hardware()}",
        header,
        [[default, water_fat, water_fat / default]],
    )


def memory(folder: Path) -> None:
    rows = []
    for slices in (4, 16, 64):
        images = make_body(USUAL, 256, slices).save_images(folder / str(slices))
        out = folder / f"out{slices}"
        rows.append([slices, *usage(*COMMAND, "fit", images, *WATER_FAT, "-o", out)])
    table("water-fat-memory", "fit on 256 x 256, 6 echoes", ["Slices", "Seconds", "Peak GB"], rows)


def measured(folder: Path, peer: Path | None) -> None:
    rows = []
    for path in sorted(MEASURED.glob("*.npz")):
        scan, out = np.load(path), folder / f"{path.stem}-out"
        images = save_images(scan["images"], scan["te"], float(scan["tesla"]), folder / path.stem)
        ours = usage(*COMMAND, "fit", images, *WATER_FAT, "-o", out)[0]
        agree = np.mean(abs(_written(out)["FFmap"] - scan["fat"])[scan["tissue"]] < 10)
        theirs = usage(peer, "-c", _PEER, path)[0] if peer else np.nan
        rows.append([path.stem, f"{agree:.1%}", ours, theirs, theirs / ours])
    header = ["Scan", "Within 10 points", "fit, s", "mri-fatwater, s", "Ratio"]
    table("water-fat-measured", f"Measured scans; {hardware()}", header, rows)


def coverage(folder: Path) -> None:
    """That of the middle slices of the measured scans, with simulated coils and undersampling."""
    rows = []
    for path in sorted(MEASURED.glob("*.npz")):
        scan = np.load(path)
        echoes, tissue = (
            scan[name][..., scan["tissue"].shape[2] // 2] for name in ("images", "tissue")
        )
        given = (echoes / np.median(abs(echoes[0][tissue])), scan["te"], float(scan["tesla"]))
        full, found = (
            maps_of(folder, "recon", save_kspace(*given, rate, folder / "scan.npz"), *WATER_FAT)
            for rate in (1, RATE)
        )
        inside = abs(found["R2starmap"] - full["R2starmap"]) < found["uncertainty"]
        rows.append([path.stem, f"{inside[tissue].mean():.1%}"])
    table("water-fat-coverage", "Against the fit of all samples", ["Scan", "Coverage of R2*"], rows)


def picture(folder: Path) -> None:
    body = make_body(USUAL, SIZE)
    scan = body.save_kspace(RATE, folder / "scan.npz")
    plain, found = (maps_of(folder, "recon", scan, *flags) for flags in ((), WATER_FAT))
    figure = Figure(figsize=(13, 2.5), layout="constrained")
    fats = {"Truth": body.fat_fraction, "Water and fat": found["FFmap"]}
    rates = {"Truth": body.r2star, "Water and fat": found["R2starmap"]}
    rates["One exponential"] = plain["R2starmap"].clip(1)
    axes = figure.subplots(1, 5)
    groups: list[tuple[Any, ...]] = [(axes[:2], fats, "magma", 100, "Fat fraction, %")]
    groups.append((axes[2:], rates, R2STAR_COLOURS, 160, "R2*, 1/s"))
    for group, images, colours, top, label in groups:
        for each, (title, image) in zip(group, images.items(), strict=True):
            shown = np.where(body.tissue, image, np.nan)[SIZE // 5 : -SIZE // 5, :, 0]
            drawn = each.imshow(shown, vmin=0, vmax=top, cmap=colours, interpolation="nearest")
            each.set(title=title, xticks=[], yticks=[], facecolor="0.5")
        figure.colorbar(drawn, ax=group, label=label, location="bottom", aspect=20 * len(group))
    figure.savefig(ROOT / "docs" / "images" / "water-fat.png", dpi=90)


def _written(folder: Path) -> dict[str, np.ndarray]:
    return {
        path.name.removesuffix(".nii.gz").rpartition("_")[2]: np.asarray(
            nibabel.Nifti1Image.from_filename(path).dataobj
        )
        for path in folder.glob("*.nii.gz")
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["accuracy", "time", "memory", "measured", "coverage"]
    )
    parser.add_argument("--peer", type=Path)
    options = parser.parse_args(arguments)
    parts = {part.__name__: part for part in (accuracy, time, memory, coverage, picture)}
    parts["measured"] = lambda folder: measured(folder, options.peer)
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)}")
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
