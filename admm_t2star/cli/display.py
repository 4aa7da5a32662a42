"""What the verbs show in the terminal."""

import sys
from pathlib import Path

import torch
from tqdm import tqdm

from admm_t2star.calibration.region import find_region
from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.data.findings import messages
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.io.output.regions import SUFFIX as REGIONS
from admm_t2star.kernels import instruction_set
from admm_t2star.pipeline.maps.files import RunOutput
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.run import sampling_rate

SOME_FAILED = 3


class SliceBar(Progress):
    """Slices done and the time left, with the residual of an exact solver."""

    def start(self, total: int, done: int) -> None:
        if done:
            print(f"Carrying on: {done} of {total} slices were finished.", file=sys.stderr)
        self._left = total - done
        self._bar = tqdm(
            total=total, initial=done, unit="slice", mininterval=bar_interval(), smoothing=0
        )

    def advance(self) -> None:
        self._bar.update()
        self._left -= 1
        if not self._left:
            self._bar.close()

    def iteration(self, row: dict[str, float]) -> None:
        residual = max(value for name, value in row.items() if name != "objective")
        self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=sys.stderr.isatty())


def bar_interval() -> float:
    """Seconds between two drawings of a bar. The log of a batch job should stay short."""
    return 0.2 if sys.stderr.isatty() else 10


def show_missing_kernels() -> None:
    if instruction_set.KERNELS == "none":
        print(f"admm-t2star: note: {instruction_set.NO_KERNELS}", file=sys.stderr)


def describe_scan(scan: Scan) -> str:
    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in counts.items()) or "none"

    times = (
        "not given"
        if scan.echo_times is None
        else ", ".join(f"{1e3 * t:g}" for t in scan.echo_times) + " ms"
    )
    facts = {
        "format": scan.format,
        "matrix": f"{scan.slices} slice(s) of {scan.matrix[0]} x {scan.matrix[1]}",
        "trajectory": "Cartesian" if scan.trajectory is None else "non-Cartesian",
        "coils": scan.coils,
        "echoes": scan.echoes,
        "echo times": times,
        "field strength": _field_strength(scan.frequency),
        "sampling rate": f"{sampling_rate(scan):.1%}",
        "calibration": _calibration(scan),
        "noise samples": 0 if scan.noise is None else scan.noise.shape[1],
        "orientation": "unknown" if scan.geometry.affine is None else "known",
        "lines skipped": listed(scan.skipped),
    }
    rows = [*facts.items(), *((each.level, each) for each in scan.findings)]
    return "\n".join(f"{name:15}{value}" for name, value in rows)


def _field_strength(frequency: float | None) -> str:
    if frequency is None:
        return "not given"
    return f"{frequency / MHZ_PER_TESLA:.3g} T ({frequency:.5g} MHz)"


def _calibration(scan: Scan) -> str:
    if scan.maps is not None:
        return "coil sensitivities given"
    source = scan.reference or scan
    if source.trajectory is not None:
        return "from the centre of the trajectory"
    region = find_region(torch.tensor(source.mask))
    if region is None:
        return "no fully sampled region"
    where = "in a separate reference scan" if scan.reference else "used"
    return f"{region.shape[0]} x {region.shape[1]} region {where}"


def report_run(maps: Maps, folder: Path, output: RunOutput) -> int:
    for level in ("note", "warning"):
        for message in messages(maps.findings, level):
            print(f"admm-t2star: {level}: {message}", file=sys.stderr)
    print(f"Wrote {folder / output.prefix}_*.nii.gz and {folder / output.report}")
    if output.regions is not None:
        print(f"Wrote {folder / output.prefix}{REGIONS}")
    return SOME_FAILED if maps.failed_slices else 0
