"""Which of the series in a folder are fitted: one scan's magnitudes, and its other parts."""

import filecmp
import math
import re
from collections.abc import Sequence

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.bids.sidecars import is_spin_echo
from admm_t2star.io.images import labels
from admm_t2star.io.images.files import SAME_START, names
from admm_t2star.io.images.series import Series
from admm_t2star.io.images.stacks import are_tilted
from admm_t2star.io.images.volumes import MOST_PARTS

# Seconds. Field mapping has two or three echoes, at most one turn of fat at 1.5 T apart.
_FIELD_MAPPING_SPAN = 0.005
_WEIGHTING = re.compile(r"(?<![a-z])(pd|t1|mt)[_-]?w(?![a-z])")


def choose_scan(
    found: Sequence[Series], wanted: str | None, echoes: int | None, findings: Findings
) -> dict[str, dict[str, Series]]:
    """The series of one scan, by weighting and then by part, with the primary series first.

    Only a multi-parameter protocol has several weightings. Any other scan has one, named "".

    Args:
        found: All the series that the files hold.
        wanted: A series number, or a piece of the files' names.
        echoes: The number of echo times that the user gave.
    """
    magnitudes = [series for series in found if series.part == labels.MAGNITUDE]
    primaries = magnitudes + [
        series
        for series in found
        if series.part == labels.REAL and not any(_go_together(series, m) for m in magnitudes)
    ]
    if not primaries:
        raise InputError(
            f"{found[0].first.path.name} is a {found[0].part} image, and no magnitudes are among "
            f"{names(file for series in found for file in series.files)}; add them"
        )
    offered = primaries if wanted is None else _matching(primaries, wanted)
    scans = _by_scan(_most_suitable(offered, None))
    weightings = _weighting_labels([scan[0] for scan in scans])
    if weightings and scans[0][0].echoes > 1:
        if scans[0][0].first.bids_name is None:
            findings.warn(
                "weightings-assumed",
                f"{_listed([scan[0] for scan in scans])} were taken as weightings of one protocol, "
                "which share one R2*",
                "--series chooses one alone",
            )
        parts = [_with_its_parts(scan, primaries, found, findings) for scan in scans]
        return dict(zip(weightings, parts, strict=True))
    offered = _most_suitable(offered, echoes)
    if offered[0].echoes < 2:
        raise InputError(
            f"there is only one echo of a scan in {names(series.first for series in offered)}, "
            "and R2* needs at least two; give all the echoes' files"
        )
    scans = _by_scan(offered)
    if len(scans) > 1:
        raise _several([scan[0] for scan in scans])
    return {"": _with_its_parts(scans[0], primaries, found, findings)}


def _several(scans: Sequence[Series]) -> InputError:
    first, listed = scans[0], _listed(scans, described=True)
    if (
        first.number is not None
        and all(other.number == first.number for other in scans)
        and any(are_tilted(first.first.header, other.first.header) for other in scans)
    ):
        return InputError(
            f"the slices of series {first.number} are tilted against each other, and make no one "
            f"volume: {listed}; fit each into a folder of its own, as with "
            f"--series {first.first.path.name}"
        )
    return InputError(
        f"there are {len(scans)} different scans: {listed}; "
        "choose one with --series NUMBER or --series PIECE_OF_NAME, or name its files"
    )


def _with_its_parts(
    versions: list[Series], primaries: list[Series], found: Sequence[Series], findings: Findings
) -> dict[str, Series]:
    """The least processed of a scan's `versions`, and the other parts that belong to the scan."""
    primary, *copies = versions
    if copies:
        findings.warn(
            "series-chosen",
            f"the scan is there {len(copies) + 1} times; the least processed was taken, "
            f"{_listed([primary])}, not {_listed(copies)}",
            "--series chooses another",
        )
    if lack := _missing_slices(primary):
        raise InputError(f"{lack}; copy or export the series again")
    if any(file.is_uneven for file in primary.files):
        findings.warn(
            "uneven-slices",
            f"the slices of {primary.first.path.name} are unevenly spaced, or some are missing; "
            "each was fitted as it is, but the maps' header spaces them evenly",
            "do not rely on positions across the slices",
        )
    if pieces := primary.first.pieces:
        findings.note(
            "slices-joined", f"the slices of each echo were joined from {len(pieces)} files"
        )
    own = next(scan for scan in _by_scan(primaries) if primary in scan)
    chosen = {primary.part: primary}
    for series in sorted(found, key=lambda series: _distance(series, primary)):
        matches = [other for other in primaries if _go_together(series, other)]
        if primary in matches and min(matches, key=lambda other: _distance(series, other)) in own:
            if series.part != labels.MAGNITUDE and (lack := _missing_slices(series)):
                findings.warn("phase-unusable", f"the {series.part} was left out, as {lack}")
            else:
                chosen.setdefault(series.part, series)
    return {p: s for p, s in chosen.items() if s is primary or p != labels.MAGNITUDE}


def _missing_slices(series: Series) -> str:
    """Which echo lacks slices that the others of its series have; empty if none does."""
    images = {file: math.prod(file.header.shape[2:]) for file in series.files}
    few, many = min(images, key=images.__getitem__), max(images, key=images.__getitem__)
    is_one_series = few.number is not None and few.number == many.number
    mine, theirs = few.header.grid, many.header.grid
    if not is_one_series or mine[:2] != theirs[:2] or mine[2] == theirs[2]:
        return ""
    return (
        f"images are missing: {few.path.name} has {images[few]}, "
        f"but {many.path.name} has {images[many]}"
    )


def _matching(primaries: list[Series], wanted: str) -> list[Series]:
    """The series that `--series` selects: by number, else by file name, else by description."""
    numbered = [series for series in primaries if series.number is not None]
    if wanted.isdecimal() and numbered:
        matches = [series for series in numbered if series.number == int(wanted)] or [
            series
            for series in numbered
            if any(int(wanted) in (n, n // 1000) for f in series.files if (n := f.own_number))
        ]
    else:
        paths = {s: [p.path for f in s.files for p in f.pieces or [f]] for s in primaries}
        matches = [s for s in primaries if any(path.name == wanted for path in paths[s])] or [
            s for s in primaries if any(wanted in str(path) for path in paths[s])
        ]
        matches = matches or [series for series in primaries if wanted in series.description]
    if not matches:
        listed = _listed(primaries, described=True)
        raise InputError(f"--series {wanted} matches no magnitudes; there are {listed}")
    return matches


def _most_suitable(offered: list[Series], echoes: int | None) -> list[Series]:
    if any(_is_time_series(series) and echoes in (None, series.echoes) for series in offered):
        offered = [series for series in offered if not _is_auxiliary(series)]
    best = max(_suitability(series, echoes) for series in offered)
    return [series for series in offered if _suitability(series, echoes) == best]


def _suitability(series: Series, echoes: int | None) -> tuple[bool, ...]:
    """A key that ranks the echoes of a gradient-echo scan above all else in a session."""
    return (
        series.echoes > 1,
        not labels.is_resampled(series.first.stem),
        not _is_time_series(series),
        series.echoes == echoes,
        len(series.times) > 1 or series.first.echo is not None,
        not is_spin_echo(series.first.sidecar),
        bool(series.first.coils),  # the scanner's own combination often spoils the phase
    )


def _is_time_series(series: Series) -> bool:
    return series.has_file_per_echo and series.first.count > MOST_PARTS


def _is_auxiliary(series: Series) -> bool:
    """Whether it is one of the scans that come with fMRI: a field map, a reference or a T1 scan."""
    file, times = series.first, series.times
    is_short = 1 < len(times) <= 3 and max(times) - min(times) <= _FIELD_MAPPING_SPAN
    is_named = labels.is_auxiliary(f"{file.stem} {series.description}")
    is_inverted = bool(file.sidecar.get("InversionTime"))
    return not _is_time_series(series) and (is_short or is_named or is_inverted)


def _by_scan(primaries: Sequence[Series]) -> list[list[Series]]:
    """The series grouped by the scan that they are reconstructions of, least processed first."""
    scans: list[list[Series]] = []
    for series in sorted(primaries, key=lambda series: series.number or 0):
        for scan in reversed(scans):
            if all(_is_version_of(series, other) for other in scan):
                scan.append(series)
                break
        else:
            scans.append([series])

    def processed(series: Series) -> tuple[bool, bool, int]:
        words = labels.processing(series.first.sidecar)
        return "NORM" in words, "DERIVED" in words, len(words)

    return [sorted(scan, key=processed) for scan in scans]


def _is_version_of(one: Series, other: Series) -> bool:
    mine, theirs = one.first.sidecar, other.first.sidecar
    if not _go_together(one, other) or _weighting_labels([one, other]):
        return False
    if labels.processing(mine) == labels.processing(theirs):  # as when dcm2niix has run twice
        return filecmp.cmp(one.first.path, other.first.path, shallow=False)
    return _start_gap(one, other) is not None or mine.get("ProtocolName") == theirs.get(
        "ProtocolName"
    )


def _go_together(one: Series, other: Series) -> bool:
    """Whether two series can be of one scan, by their echoes, coils, grid and start."""
    comparable = len(one.times) == len(other.times)
    return (
        one.echoes == other.echoes
        and one.first.coils.keys() == other.first.coils.keys()
        and len({s.first.bids_name.weighting for s in (one, other) if s.first.bids_name}) < 2
        and one.first.shares_grid(other.first)
        and (not comparable or np.allclose(sorted(one.times), sorted(other.times), rtol=1e-3))
        and (_start_gap(one, other) or 0) <= SAME_START
    )


def _start_gap(one: Series, other: Series) -> float | None:
    """Seconds between the starts of two series; None if a sidecar does not tell."""
    mine, theirs = (labels.start_time(series.first.sidecar) for series in (one, other))
    return None if mine is None or theirs is None else abs(mine - theirs)


def _distance(part: Series, primary: Series) -> tuple[float, ...]:
    """A key that pairs a part with its magnitudes. Siemens numbers the phase just after them."""
    mine, theirs = part.number, primary.number
    step = math.inf if mine is None or theirs is None else mine - theirs
    return step < 0, abs(step), part.first.family != primary.first.family


def _weighting_labels(scans: Sequence[Series]) -> list[str] | None:
    """A label for each series if all are weightings of one protocol, and otherwise None."""
    if len(scans) < 2:
        return None
    names = [series.first.bids_name for series in scans]
    if any(names):
        is_one_protocol = len({name and name.scan for name in names}) == 1
        found = [name.weighting if name else "" for name in names]
    else:
        is_one_protocol = all(_share_their_readout(series, scans[0]) for series in scans)
        found = list(map(_weighting_label, scans))
    return found if is_one_protocol and all(found) and len(set(found)) == len(found) else None


def _share_their_readout(one: Series, other: Series) -> bool:
    """Whether grid and echo times agree. The MT weighting may end sooner, for its pulse."""
    count = min(len(one.times), len(other.times))
    mine, theirs = (sorted(series.times)[:count] for series in (one, other))
    return one.first.shares_grid(other.first) and np.allclose(mine, theirs, rtol=0.01)


def _weighting_label(series: Series) -> str:
    """A label from the name that the operator gave, or else the flip angle and the MT state."""
    sidecar = series.first.sidecar
    if named := _WEIGHTING.search(f"{series.first.stem} {series.description}".lower()):
        return f"{named[1].upper()}w"
    angle = sidecar.get("FlipAngle")
    if not isinstance(angle, int | float):
        return ""
    return f"flip{angle:g}".replace(".", "p") + "mton" * (sidecar.get("MTState") is True)


def _listed(found: Sequence[Series], described: bool = False) -> str:
    """The series, for a message. A description may name the patient, so only refusals have it."""

    def entry(series: Series) -> str:
        files = [file.path.name for file in series.files]
        if sum(other.first.path.name == files[0] for other in found) > 1:
            files[0] = str(series.first.path)
        facts = [" to ".join(dict.fromkeys((files[0], files[-1]))), f"{series.echoes} echo(es)"]
        facts += sorted(labels.processing(series.first.sidecar) & {"NORM", "DERIVED"})
        facts += [series.description] * (described and bool(series.description))
        number = "" if series.number is None else f" {series.number}"
        return f"series{number} ({', '.join(facts)})"

    return " and ".join(map(entry, found))
