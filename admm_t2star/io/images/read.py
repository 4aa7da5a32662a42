"""Echo images that are already reconstructed, as NIfTI files with JSON sidecars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.checks.alignment import check_echoes_align, check_weightings_align
from admm_t2star.checks.filtered_phase import is_high_pass_filtered
from admm_t2star.checks.images import check_magnitudes, fat_may_rise
from admm_t2star.data import limits
from admm_t2star.data.findings import Finding, Findings
from admm_t2star.errors import InputError
from admm_t2star.io.bids.sidecars import is_spin_echo
from admm_t2star.io.images import labels
from admm_t2star.io.images.acquisition import (
    are_regularised,
    frequency_of,
    joint_acquisition,
    stated_acquisition,
)
from admm_t2star.io.images.appearance import combination_among
from admm_t2star.io.images.choice import choose_scan
from admm_t2star.io.images.files import ImageFile, describe_files, names, with_coils_gathered
from admm_t2star.io.images.label_image import read_labels
from admm_t2star.io.images.parts import magnitude_and_phase
from admm_t2star.io.images.phase_difference import find_difference, read_difference, stated_pair
from admm_t2star.io.images.search import find_paths, subjects_files
from admm_t2star.io.images.series import Series, has_stated_order, sort_into_series
from admm_t2star.io.images.volumes import MOST_PARTS
from admm_t2star.io.text.echo_times import checked_echo_times
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.voxelwise.model import phasor

# The key, among the parts of a scan, of the phase difference of its two echoes.
_DIFFERENCE = "phase difference"


@dataclass(frozen=True)
class EchoImages:
    """Images on one grid, sorted by echo time.

    Attributes:
        magnitude: `(echo, x, y, z)` float32.
        phase: `(echo, x, y, z)` radians; None if the input has none.
        echo_times: `(echo,)` seconds, ascending.
        affine: `(4, 4)`, voxel indices to RAS millimetres.
        space: The NIfTI code of the affine; with 0, only its voxel size means anything.
        findings: How the files were understood, and what in them may bias the maps.
        sources: The names of the files that were used.
        combined: How many coils and time points each magnitude is the root sum of squares of.
        frequency: The imaging frequency in MHz; None if the sidecars do not tell it.
        weighting: The label of this echo train, in a multi-parameter protocol.
        other_weightings: The protocol's other echo trains, on the same grid.
        acquisition: What the sidecars state of the field strength, the repetition time, the flip
            angle, `SliceThickness`, `SpacingBetweenSlices` and `MRAcquisitionType`, by BIDS key.
        is_regularised: Whether a prior took noise out of the images, which then cannot show it.
    """

    magnitude: np.ndarray
    phase: np.ndarray | None
    echo_times: np.ndarray
    affine: np.ndarray
    space: int
    findings: tuple[Finding, ...] = ()
    sources: tuple[str, ...] = ()
    combined: int = 1
    weighting: str = ""
    other_weightings: tuple["EchoImages", ...] = ()
    frequency: float | None = None
    acquisition: dict[str, Any] = field(default_factory=dict)
    is_regularised: bool = False

    def complex_echoes(
        self, index: tuple[Any, ...] = (), magnitude: np.ndarray | None = None
    ) -> np.ndarray:
        """`(echo, ...)` at an `index` into `(x, y, z)`, with their own or another `magnitude`."""
        assert self.phase is not None
        echoes = phasor(self.phase[:, *index])
        echoes *= (self.magnitude if magnitude is None else magnitude)[:, *index]
        return echoes

    def read_labels(self, path: Path | None, findings: Findings | None = None) -> np.ndarray | None:
        """The label image at `path`, if there is one, on the grid of these images."""
        if path is None:
            return None
        affine = self.affine if self.space else None
        return read_labels(path, self.magnitude.shape[1:], affine, findings, self.space)


def read_echo_images(
    paths: Sequence[Path],
    echo_times: Sequence[float] | None,
    series: str | None = None,
    subject: str | None = None,
    field_strength: float | None = None,
) -> EchoImages:
    """Read a 4D NIfTI, or one file per echo, or a folder that holds them.

    Args:
        paths: Files and folders.
        echo_times: Seconds, in place of the sidecars'. They follow the echo numbers in the sidecars
            or file names, and without those the order of the files.
        series: Chooses among several scans, by series number or a piece of the files' names.
        subject: A BIDS label. Files that are named as another subject's are never read.
        field_strength: Tesla, in place of the sidecars', to tell when fat makes the signal rise.
    """
    findings = Findings()
    count = None if echo_times is None else len(echo_times)
    own = subjects_files(find_paths(paths), subject, series)
    files = with_coils_gathered(describe_files(own), count)
    if not (images := [file for file in files if file.is_image]):
        raise InputError(f"{names(files)}: not a 3D or 4D numeric image; put echoes on axis four")
    found = sort_into_series(images, count)
    scans = choose_scan(found, series, count, findings)
    primaries = {label: next(iter(scan.values())) for label, scan in scans.items()}
    only, *others = scans.values()
    lacks_phase = not others and only.keys() == {labels.MAGNITUDE}
    difference = find_difference(only[labels.MAGNITUDE], files) if lacks_phase else None
    if difference is not None:
        only[_DIFFERENCE] = Series(labels.PHASE, (difference,))
    _report_left_out(files, found, list(scans.values()), findings)
    first, longest = next(iter(primaries.values())).first, max(s.echoes for s in primaries.values())
    read = []
    for label, primary in primaries.items():
        if not primary.first.shares_grid(first):
            raise InputError(
                f"the weightings {primary.first.path.name} and {first.path.name} differ in size or "
                "position; resample them to one grid, or fit one alone"
            )
        # A weighting with fewer echoes has the first ones of the longest train.
        given = (
            echo_times[: primary.echoes]
            if echo_times is not None and count == longest
            else echo_times
        )
        train = _read_scan(scans[label], given, field_strength, findings)
        read.append(replace(train, weighting=label))
    check_weightings_align({each.weighting: each.magnitude[0] for each in read}, findings)
    return _joined_weightings(read, findings)


def _read_scan(
    scan: Mapping[str, Series],
    echo_times: Sequence[float] | None,
    field_strength: float | None,
    findings: Findings,
) -> EchoImages:
    primary, parts = next(iter(scan.values())), dict(scan)
    difference = parts.pop(_DIFFERENCE, None)
    if difference and echo_times is None and not primary.times:
        echo_times = stated_pair(difference.first) or None  # BIDS needs no sidecars for the rest
    times = _echo_times(primary, echo_times, findings)
    sidecars = [file.sidecar for series in scan.values() for file in series.files]
    acquisition = stated_acquisition(sidecars)
    stated = frequency_of(acquisition)
    frequency = chosen_frequency(stated, field_strength, Findings())
    magnitude, phase, combined = magnitude_and_phase(parts, findings)
    order = np.argsort(times)
    if not fat_may_rise(times, frequency):
        order = _ascending(primary, order, magnitude, findings)
    times = np.sort(times)
    if echo_times is None and (extra := combination_among(magnitude)) is not None:
        name = (
            primary.files[extra].path.name if primary.has_file_per_echo else f"volume {extra + 1}"
        )
        findings.warn(
            "combined-image-left-out",
            f"this is a combination of the echoes, and was left out: {name}",
        )
        order, times = order[order != extra], times[order != extra]
    if not np.array_equal(order, np.arange(len(magnitude))):
        magnitude, phase = magnitude[order], None if phase is None else phase[order]
    if difference:
        phase = read_difference(difference.first, magnitude, findings)
    elif phase is not None and is_high_pass_filtered(magnitude, phase):
        phase = None
        findings.warn(
            "phase-filtered",
            "there is no field map, as the phase has no smooth part, like the high-pass-filtered "
            "phase of SWI",
            "export the unfiltered phase",
        )
    check_magnitudes(magnitude, times, frequency, findings)
    check_echoes_align(magnitude, findings)
    _check_files(primary, findings)
    paths = (path for part in scan.values() for file in part.files for path in file.paths)
    header = primary.first.header
    return EchoImages(
        magnitude,
        phase,
        times,
        header.affine,
        header.space,
        sources=tuple(path.name for path in paths),
        combined=combined,
        frequency=stated,
        acquisition=acquisition,
        is_regularised=are_regularised(sidecars),
    )


def _ascending(
    series: Series, order: np.ndarray, magnitude: np.ndarray, findings: Findings
) -> np.ndarray:
    """The `order` of the echoes by time, unless only names tell it and the signal rises."""
    if not series.has_file_per_echo or has_stated_order(series.files):
        return order
    levels = magnitude.sum((1, 2, 3), dtype=float)
    if levels[order[-1]] <= levels[order[0]]:
        return order
    order = np.argsort(-levels)
    findings.warn(
        "echo-order-guessed",
        "the files state no echo numbers, and their signal rose with the echo time, so they were "
        f"taken from the brightest to the darkest: {names(series.files[n] for n in order)}",
    )
    return order


def _joined_weightings(weightings: list[EchoImages], findings: Findings) -> EchoImages:
    """The weighting with phase, the most echoes and the most signal, holding the others."""

    def information(images: EchoImages) -> tuple[bool, int, float]:
        return (
            images.phase is not None,
            len(images.echo_times),
            images.magnitude[0].sum(dtype=float),
        )

    first, *others = (
        sorted(weightings, key=information, reverse=True) if weightings[1:] else weightings
    )
    return replace(
        first,
        findings=tuple(findings),
        sources=tuple(name for each in weightings for name in each.sources),
        other_weightings=tuple(replace(other, phase=None) for other in others),
        acquisition=joint_acquisition([each.acquisition for each in (first, *others)]),
    )


def _report_left_out(
    files: Sequence[ImageFile],
    found: Sequence[Series],
    scans: Sequence[Mapping[str, Series]],
    findings: Findings,
) -> None:
    used = {file for scan in scans for series in scan.values() for file in series.files}
    left = [file for file in files if file not in used]
    # The list is cut short, so one file of each series comes before its further echoes.
    left.sort(key={file for series in found for file in series.files[1:]}.__contains__)
    if left:
        findings.warn(
            "files-left-out", f"these files are not echoes to fit and were left out: {names(left)}"
        )
    primary = next(iter(scans[0].values()))
    kinds = ({labels.PHASE}, {_DIFFERENCE}, {labels.REAL, labels.IMAGINARY})
    has_phase = any(kind <= scan.keys() for kind in kinds for scan in scans)
    others = [s for s in found if s.part != labels.MAGNITUDE and s.first.shares_grid(primary.first)]
    if others and not has_phase and not 1 < primary.volumes_per_echo <= MOST_PARTS:
        findings.warn(
            "phase-unusable",
            f"there is no field map: {names(file for s in others for file in s.files)} "
            f"do not give the phase of these {primary.echoes} echoes",
        )


def _echo_times(series: Series, given: Sequence[float] | None, findings: Findings) -> np.ndarray:
    """The user's times, or else the sidecars', in seconds and in the order of the files."""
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
        findings.warn(
            "echo-times-replaced",
            f"--te replaces the different echo times of the sidecars, {stated}",
        )
    return times


def _check_files(series: Series, findings: Findings) -> None:
    """Warns of what the names and sidecars of the echoes reveal."""
    numbers = {file.echo for file in series.files if file.bids_name and file.echo is not None}
    if missing := sorted(set(range(1, min(max(numbers, default=0), limits.MAX_ECHOES))) - numbers):
        findings.warn(
            "missing-echo",
            f"echo {', '.join(map(str, missing))} is missing, and the others were fitted",
        )
    if is_spin_echo(series.first.sidecar) or "_MESE." in series.first.path.name:
        evidence = "the files call these spin echoes, whose decay gives R2, not R2*"
        findings.warn("spin-echoes", evidence, "use --signal spin-echo")
    if len({str(file.sidecar.get("SeriesNumber")) for file in series.files if file.sidecar}) > 1:
        findings.warn(
            "echoes-from-several-series",
            "the echoes come from different series",
            "R2* is right only if they share a gain",
        )
