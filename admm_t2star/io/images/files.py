"""The NIfTI files that were named or found, described without reading their voxels.

Files that make one image are gathered: the slices of a split series, and uncombined coils.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from admm_t2star.io.bids.names import NIFTI, Name, looks_like_an_echo
from admm_t2star.io.bids.sidecars import Sidecars
from admm_t2star.io.faults import is_unfetched
from admm_t2star.io.formats.nifti import NiftiHeader, read_header, read_volumes
from admm_t2star.io.images import labels
from admm_t2star.io.images.philips import undo_second_scaling
from admm_t2star.io.images.stacks import Stack, stacked

_MOST_NAMED = 12
# The series of one scan start within this many seconds.
SAME_START = 2.0
# Images that differ in one of these are not echoes of one decay.
_CONTRAST = ("RepetitionTime", "FlipAngle", "InversionTime", "ScanningSequence")
_NO_IMAGE = NiftiHeader((1, 1, 1), np.dtype("V1"), np.eye(4), 0)
# dcm2niix appends _c and the coil's name, such as _cH12, and BIDS has coil-01.
_MARKS = (r"c([A-Z]*\d+[A-Z]*)", r"(?i:coil|channel|chan?|ch)[_-]?(\d+)", r"coil-([A-Za-z0-9]+)")
_IN_NAME = re.compile(rf"(?:^|[_.-])(?:{'|'.join(_MARKS)})(?=[_.-]|$)")


@dataclass(frozen=True, eq=False)
class ImageFile:
    """One NIfTI file, with its header and sidecar.

    Attributes:
        sidecar: Empty if there is none.
        times: The echo times in its sidecar, in seconds.
        is_named: Whether the user named the file, not just its folder.
        coils: If each coil has a file, all of them by coil; this one stands for the first.
        pieces: If its slices lie in several files, all of them; this one stands for the first.
        stack: How the slices of the `pieces` lie.
        own_number: The number of its series, if each echo has one. The sidecar then has the first.
    """

    path: Path
    header: NiftiHeader
    sidecar: labels.Sidecar
    times: tuple[float, ...]
    is_named: bool
    coils: Mapping[str, "ImageFile"] = field(default_factory=dict)
    pieces: tuple["ImageFile", ...] = ()
    stack: Stack | None = None
    own_number: int | None = None

    @property
    def stem(self) -> str:
        return NIFTI.sub("", self.path.name)

    @property
    def bids_name(self) -> Name | None:
        name = Name.parse(self.stem)
        return name if name and name.get("sub") and (name.is_valid or name.weighting) else None

    @property
    def number(self) -> int | None:
        """The number of its DICOM series."""
        stated = self.sidecar.get("SeriesNumber")
        return stated if type(stated) is int else None

    @property
    def members(self) -> list["ImageFile"]:
        """The file of each coil, or just this file."""
        return list(self.coils.values()) or [self]

    @property
    def paths(self) -> list[Path]:
        """The file of each coil and piece."""
        return [piece.path for member in self.members for piece in member.pieces or [member]]

    @property
    def is_uneven(self) -> bool:
        """Whether its slices are unevenly spaced, which a NIfTI header cannot say."""
        if self.stack is not None:
            return not self.stack.is_even
        end = self.path.name.removeprefix(self.stem)
        copies = (self.path.with_name(f"{self.stem}{tilt}_Eq_1{end}") for tilt in ("", "_Tilt"))
        return any(map(Path.exists, copies))

    @property
    def contrast(self) -> str:
        return str([self.sidecar.get(key) for key in _CONTRAST])

    @property
    def echo(self) -> int | None:
        return labels.echo_number(self.stem, self.sidecar)

    @property
    def family(self) -> tuple[Path, str]:
        """Its folder, and its name without the echo and the part."""
        return self.path.parent, labels.family_name(self.stem)

    @property
    def count(self) -> int:
        """The number of its 3D volumes along the first axis beyond space."""
        return next((size for size in self.header.shape[3:] if size > 1), 1)

    @property
    def layers(self) -> int:
        """The length of a second axis beyond space, on which coils or time points lie."""
        return math.prod(self.header.shape[3:]) // self.count

    @property
    def is_image(self) -> bool:
        """Whether it holds numbers, on at most two axes beyond space."""
        further = [size for size in self.header.shape[3:] if size > 1]
        return self.header.dtype.kind in "iufc" and len(further) <= 2

    def volumes(self) -> Iterator[np.ndarray]:
        """Reads its volumes `(x, y, z)` one at a time, as float32 or complex64."""
        if self.stack is not None:
            # Each file is read to its end, as there may be more than can be open at once.
            for slabs in zip(*(list(piece.volumes()) for piece in self.pieces), strict=True):
                yield np.concatenate(slabs, 2)[:, :, self.stack.order]
            return
        for values in read_volumes(self.path):
            if self.header.dtype.kind == "f":
                values = undo_second_scaling(self.path, self.sidecar, values)
            with np.errstate(over="ignore", invalid="ignore"):
                values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
            yield values

    def shares_grid(self, other: "ImageFile") -> bool:
        mine, theirs = self.header, other.header
        return mine.grid == theirs.grid and np.allclose(mine.affine, theirs.affine, atol=1e-2)


def describe_files(paths: Mapping[Path, bool]) -> list[ImageFile]:
    """Reads each header and sidecar. `paths` says of each file whether the user named it."""
    sidecars, files = Sidecars(), []
    # DataLad's users fetch only the scan that they need.
    absent = [p for p in paths if not paths[p] and _is_no_echo(p) and is_unfetched(p)]
    for path, is_named in paths.items():
        if path in absent and len(absent) < len(paths):
            files.append(ImageFile(path, _NO_IMAGE, {}, (), is_named))
            continue
        header, sidecar = read_header(path), sidecars.of(path)
        files.append(ImageFile(path, header, sidecar, _stated_times(sidecar), is_named))
    return _with_one_number_for_a_scan(_with_slices_joined(files))


def _is_no_echo(path: Path) -> bool:
    name = Name.parse(NIFTI.sub("", path.name))
    return bool(name and name.get("sub") and not looks_like_an_echo(path))


def _with_slices_joined(files: Sequence[ImageFile]) -> list[ImageFile]:
    """Replaces the pieces of each split volume by the first, with all in its `pieces`.

    dcm2niix splits a series whose trigger times, study times, UIDs or slice angles differ.
    """

    def volume(file: ImageFile) -> Hashable:
        if file.number is None or not file.times or file.bids_name or file.is_uneven:
            return file.path
        return _all_but_the_echo(file), file.number, file.times, file.header.shape[3:]

    replaced: dict[ImageFile, ImageFile | None] = {}
    for pieces in grouped(files, volume):
        if len(pieces) > 1 and (stack := stacked([piece.header for piece in pieces])):
            whole = replace(pieces[0], header=stack.header, pieces=tuple(pieces), stack=stack)
            replaced |= dict.fromkeys(pieces) | {pieces[0]: whole}
    return [kept for file in files if (kept := replaced.get(file, file))]


def _with_one_number_for_a_scan(files: Sequence[ImageFile]) -> list[ImageFile]:
    """Siemens XA numbers the echoes of series 9 as 9001, 9002 and so on; all become 9001."""

    def scan(file: ImageFile) -> Hashable:
        is_siemens = "siemens" in str(file.sidecar.get("Manufacturer")).lower()
        if not (is_siemens and file.number and file.number > 1000 and len(file.times) == 1):
            return file.path
        return _all_but_the_echo(file), file.number // 1000

    replaced = {}
    for echoes in grouped(files, scan):
        numbers, times = {file.number or 0 for file in echoes}, {file.times for file in echoes}
        starts = [start for file in echoes if (start := labels.start_time(file.sidecar))]
        if 1 < len(numbers) == len(times) == len(echoes) and np.ptp(starts or 0) <= SAME_START:
            for file in echoes:
                sidecar = {**file.sidecar, "SeriesNumber": min(numbers)}
                replaced[file] = replace(file, sidecar=sidecar, own_number=file.number)
    return [replaced.get(file, file) for file in files]


def _all_but_the_echo(file: ImageFile) -> Hashable:
    """A key that is equal for all slices and echoes of one part of a scan."""
    part = labels.stated_part(file.sidecar), labels.marked_part(file.stem)
    kind = part, labels.processing(file.sidecar), file.contrast, _coil(file)[0]
    return file.path.parent, file.header.grid[:2], file.sidecar.get("ProtocolName"), kind


def grouped(
    files: Iterable[ImageFile], key: Callable[[ImageFile], Hashable]
) -> list[list[ImageFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return list(groups.values())


def names(files: Iterable[ImageFile]) -> str:
    """The files' names for a message, cut short if they are many."""
    found = [file.path.name for file in files]
    if len(found) > _MOST_NAMED:
        found = [*found[: _MOST_NAMED - 1], f"and {len(found) - _MOST_NAMED + 1} more"]
    return ", ".join(found)


def _stated_times(sidecar: labels.Sidecar) -> tuple[float, ...]:
    """The echo times in a sidecar; none if one is invalid, as the 0 of Philips's own maps is."""
    stated = sidecar.get("EchoTime", sidecar.get("EchoTimes"))
    try:
        times = tuple(float(str(time)) for time in (stated if type(stated) is list else [stated]))
    except ValueError:
        return ()
    return times if all(0 < time < math.inf for time in times) else ()


def with_coils_gathered(files: Sequence[ImageFile], echoes: int | None) -> list[ImageFile]:
    """Replaces files that differ only in their coil by the first, with all in its `coils`.

    `echoes` is the number of times that the user gave. If each volume has one, none is a coil.
    """
    if sum(file.count for file in files) == echoes:
        return list(files)
    gathered = []
    for alike in grouped(files, _all_but_the_coil):
        # The coils of one scan may have a series each, so split by series only if a coil repeats.
        for group in [alike] if _has_each_coil_once(alike) else grouped(alike, lambda f: f.number):
            if len(group) > 1 and _has_each_coil_once(group):
                coils = {_coil(file)[0]: file for file in group}
                in_order = dict(sorted(coils.items()))
                gathered.append(replace(coils[min(coils)], coils=in_order))
            else:
                gathered += group
    return gathered


def _coil(file: ImageFile) -> tuple[str, str]:
    """The coil's name, or "" for none, and the rest of the file's name."""
    stated = file.sidecar.get("CoilString")
    if isinstance(stated, str) and re.search(r"\d", stated):
        mark = rf"(?:^|[_.-])c?{re.escape(stated)}(?=[_.-]|$)"
        if (rest := re.sub(mark, "", file.stem, count=1)) != file.stem:
            return stated, rest
    if not (found := list(_IN_NAME.finditer(file.stem))):
        # Within one series, the sidecars alone can tell single coils apart.
        is_single = isinstance(stated, str) and re.fullmatch(r"[A-Za-z]*\d+", stated)
        if is_single and file.number is not None and file.times:
            return str(stated), f"series{file.number} {labels.marked_part(file.stem)}"
        return "", file.stem
    last = found[-1]
    return "".join(last.groups("")), file.stem[: last.start()] + file.stem[last.end() :]


def _all_but_the_coil(file: ImageFile) -> Hashable:
    """A key that is equal for the files of one image's coils."""
    coil, rest = _coil(file)
    if not coil:
        return file.path
    if file.number is not None:
        rest = re.sub(rf"(?<![A-Za-z\d-])0*{file.number}(?![A-Za-z\d])", "", rest, count=1)
    described = labels.stated_part(file.sidecar), labels.processing(file.sidecar)
    return file.path.parent, rest, file.header.shape, file.times, described


def _has_each_coil_once(files: Sequence[ImageFile]) -> bool:
    return len({_coil(file)[0] for file in files}) == len(files)
