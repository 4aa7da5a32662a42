"""Echo images that are already reconstructed, as NIfTI files with JSON sidecars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.echo_times import checked_echo_times
from admm_t2star.io.images import labels
from admm_t2star.io.images.appearance import clipping_level, cut_off_level
from admm_t2star.io.images.choice import choose_scan
from admm_t2star.io.images.files import ImageFile, find_files, names
from admm_t2star.io.images.parts import magnitude_and_phase
from admm_t2star.io.images.series import Series, sort_into_series


@dataclass(frozen=True)
class EchoImages:
    """Images on one grid, sorted by echo time.

    Attributes:
        magnitude: `(echo, x, y, z)` float32.
        phase: The same in radians; None if the input has none.
        echo_times: `(echo,)` seconds, ascending.
        affine: `(4, 4)`, voxel indices to RAS millimetres.
        space: The NIfTI code of the affine; with 0, only its voxel size means anything.
        warnings: What the user should know about how the files were understood.
        sources: The names of the files that were used.
    """

    magnitude: np.ndarray
    phase: np.ndarray | None
    echo_times: np.ndarray
    affine: np.ndarray
    space: int
    warnings: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()


def read_echo_images(
    paths: Sequence[Path], echo_times: Sequence[float] | None, series: str | None = None
) -> EchoImages:
    """Read a 4D NIfTI, or one file per echo, or a folder that holds them.

    Args:
        echo_times: Seconds, in place of the sidecars'. They follow the echo numbers in the sidecars
            or file names, and without those the order of the files.
        series: Chooses among several scans, by series number or a piece of the files' names.
    """
    warnings: list[str] = []
    files, count = find_files(paths), None if echo_times is None else len(echo_times)
    if not (images := [file for file in files if file.is_image]):
        raise InputError(f"{names(files)}: not a 3D or 4D numeric image; put echoes on axis four")
    found = sort_into_series(images, count)
    scan = choose_scan(found, series, count, warnings)
    leader = next(iter(scan.values()))
    warnings += _left_out(files, found, scan)
    times = _echo_times(leader, echo_times, warnings)
    magnitude, phase = magnitude_and_phase(scan, warnings)
    if (np.diff(times) < 0).any():
        order = np.argsort(times)
        times, magnitude = times[order], magnitude[order]
        phase = None if phase is None else phase[order]
    warnings += _doubts(leader, magnitude)
    sources = tuple(file.path.name for part in scan.values() for file in part.files)
    header = leader.first.header
    return EchoImages(magnitude, phase, times, header.affine, header.space, (*warnings,), sources)


def _left_out(
    files: Sequence[ImageFile], found: Sequence[Series], scan: Mapping[str, Series]
) -> list[str]:
    used = {file for series in scan.values() for file in series.files}
    left = [file for file in files if file not in used]
    # The list is cut short, so one file of each series comes before its further echoes.
    left.sort(key={file for series in found for file in series.files[1:]}.__contains__)
    messages = []
    if left:
        messages.append(f"these files are not echoes to fit and were left out: {names(left)}")
    leader = next(iter(scan.values()))
    has_phase = labels.PHASE in scan or {labels.REAL, labels.IMAGINARY} <= scan.keys()
    others = [s for s in found if s.part != labels.MAGNITUDE and s.first.shares_grid(leader.first)]
    if others and not has_phase and leader.first.count in (1, leader.echoes):
        messages.append(
            f"there is no field map: {names(file for s in others for file in s.files)} "
            f"do not give the phase of these {leader.echoes} echoes"
        )
    return messages


def _echo_times(series: Series, given: Sequence[float] | None, warnings: list[str]) -> np.ndarray:
    stated, files = series.times, names(series.files)
    if given is None and (missing := [file for file in series.files if not file.times]):
        raise InputError(
            f"no JSON sidecar gives an EchoTime for {names(missing)}; "
            "give --te, such as --te 4,9,15ms"
        )
    count = len(stated if given is None else given)
    if count != series.echoes:
        raise InputError(
            f"the images ({files}) have {series.echoes} echoes but "
            f"{'their sidecar' if given is None else '--te'} gives {count} echo time(s); "
            "give one time per echo with --te"
        )
    if given is None:
        return checked_echo_times(stated, source=f"the sidecars of {files}")
    times = checked_echo_times(given)
    if len(stated) == count and not np.allclose(stated, times, rtol=0.01):
        warnings.append(f"--te replaces the different echo times of the sidecars, {stated}")
    return times


def _doubts(series: Series, magnitude: np.ndarray) -> list[str]:
    found = []
    if level := clipping_level(magnitude[0]):
        found.append(f"the images are clipped at {level:.0f}, which lowers R2*; export them again")
    if level := cut_off_level(magnitude[0], magnitude[-1]):
        found.append(
            f"values below {level:.3g} were set to zero in the late echoes, which raises R2* where "
            "they are; export the images without a threshold, or mask all echoes alike"
        )
    if magnitude[-1].sum(dtype=float) > magnitude[0].sum(dtype=float):
        found.append(
            "the last echo is brighter than the first; check the order and scaling of the echoes"
        )
    if labels.is_spin_echo(series.first.sidecar):
        found.append("the sidecars call these spin echoes, whose decay gives R2, not R2*")
    if len({str(file.sidecar.get("SeriesNumber")) for file in series.files if file.sidecar}) > 1:
        found.append(
            "the echoes come from different series; R2* is right only if they share a gain"
        )
    return found
