"""The NIfTI files that were named or found, described without reading their voxels.

Uncombined coils that have a file each are gathered into one image of several coils.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from admm_t2star.io.bids.names import NIFTI, Name
from admm_t2star.io.bids.sidecars import Sidecars
from admm_t2star.io.formats.nifti import NiftiHeader, read_header, read_volumes
from admm_t2star.io.images import labels

_MOST_NAMED = 12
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
    """

    path: Path
    header: NiftiHeader
    sidecar: labels.Sidecar
    times: tuple[float, ...]
    is_named: bool
    coils: Mapping[str, "ImageFile"] = field(default_factory=dict)

    @property
    def stem(self) -> str:
        return NIFTI.sub("", self.path.name)

    @property
    def bids_name(self) -> Name | None:
        name = Name.parse(self.stem)
        return name if name and name.get("sub") else None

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
        for values in read_volumes(self.path):
            with np.errstate(over="ignore", invalid="ignore"):
                values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
            yield values

    def shares_grid(self, other: "ImageFile") -> bool:
        mine, theirs = self.header, other.header
        return mine.grid == theirs.grid and np.allclose(mine.affine, theirs.affine, atol=1e-2)


def describe_files(paths: Mapping[Path, bool]) -> list[ImageFile]:
    """Reads each header and sidecar. `paths` says of each file whether the user named it."""
    sidecars, files = Sidecars(), []
    for path, is_named in paths.items():
        header, sidecar = read_header(path), sidecars.of(path)
        files.append(ImageFile(path, header, sidecar, _stated_times(sidecar), is_named))
    return files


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
