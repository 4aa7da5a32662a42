"""Files sorted into series: one part of the complex image, over the echoes of one scan.

This also settles which files of a series are its echoes, and in what order.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from admm_t2star.io.images import labels
from admm_t2star.io.images.appearance import is_signed, looks_like_phase
from admm_t2star.io.images.files import ImageFile, grouped

# Such as _TE2, TE9.4ms or Echo2. The number may be a count or a time, but rises with either.
_AFTER_TE = re.compile(r"(?:(?<![a-z])(?:te|ec|eco)|TE|(?i:echo))[ _=-]?(\d+(?:[.p]\d+)?)")


@dataclass(frozen=True, eq=False)
class Series:
    """Files of one part, in the order of their echoes."""

    part: str
    files: tuple[ImageFile, ...]

    @property
    def first(self) -> ImageFile:
        return self.files[0]

    @property
    def number(self) -> int | None:
        return self.first.number

    @property
    def description(self) -> str:
        """The name typed at the scanner. It may name the patient, so it must not be stored."""
        sidecar = self.first.sidecar
        return str(sidecar.get("SeriesDescription", sidecar.get("ProtocolName", "")))

    @property
    def times(self) -> list[float]:
        """The echo times that the sidecars state, in seconds."""
        return [time for file in self.files for time in file.times]

    @property
    def has_file_per_echo(self) -> bool:
        return len(self.files) > 1 and all(len(file.times) < 2 for file in self.files)

    @property
    def echoes(self) -> int:
        return len(self.files) if self.has_file_per_echo else sum(f.count for f in self.files)

    @property
    def volumes_per_echo(self) -> int:
        """How many time points, coils or stacked parts each echo has in one coil's files."""
        return self.first.layers * (self.first.count if self.has_file_per_echo else 1)


def sort_into_series(files: Sequence[ImageFile], echoes: int | None) -> list[Series]:
    """The series among the files, without non-echoes. The user gave `echoes` echo times."""
    files = [file for file in files if not _is_computed(file)] or files
    parts = {file: _part(file, files) for file in files}
    found = []
    for same_part in grouped(files, parts.__getitem__):
        families = grouped(same_part, lambda file: file.family)
        kept = {file for family in families for file in without_unnumbered(family, echoes)}
        same_part = [file for file in same_part if file in kept]
        are_named = all(file.is_named for file in same_part)
        if are_named_by_time(same_part, echoes) or (are_named and _is_one_train(same_part)):
            trains = [same_part]
        else:
            trains = _trains(same_part, files)
        part = parts[same_part[0]]
        found += [Series(part, in_order(only_echoes(train, echoes))) for train in trains]
    return found


def _is_computed(file: ImageFile) -> bool:
    return labels.is_computed(file.stem, file.sidecar) or len(file.times) > file.count


def _part(file: ImageFile, others: Sequence[ImageFile]) -> str:
    """Which part a file holds: by its sidecar, else by its name, else the magnitude."""
    stated, marked = labels.stated_part(file.sidecar), labels.marked_part(file.stem)
    # Only the voxels overrule a sidecar, which may have been copied from the magnitude's.
    is_disputed = stated == labels.MAGNITUDE and marked not in (None, stated)
    if is_disputed and looks_like_phase(next(file.volumes())):
        return str(marked)
    if stated or marked:
        return str(stated or marked)
    mentioned = labels.mentioned_part(file.stem)
    if mentioned in (None, labels.MAGNITUDE) or {"ImageType", "ProtocolName"} & file.sidecar.keys():
        return labels.MAGNITUDE
    has_magnitude = any(
        other.echo == file.echo
        and other.count == file.count
        and other.shares_grid(file)
        and not labels.stated_part(other.sidecar)
        and labels.mentioned_part(other.stem) in (None, labels.MAGNITUDE)
        and labels.marked_part(other.stem) in (None, labels.MAGNITUDE)
        for other in others
    )
    return str(mentioned) if has_magnitude or is_signed(next(file.volumes())) else labels.MAGNITUDE


def _trains(files: list[ImageFile], everything: Sequence[ImageFile]) -> list[list[ImageFile]]:
    """Splits the `files` of one part into echo trains, in none of which an echo repeats."""
    # A file that has lost its sidecar joins the series of the files that are named like it.
    numbers = {f.family: f.number for f in (*everything, *files) if f.sidecar}

    def series(file: ImageFile) -> Hashable:
        number = file.number if file.sidecar else numbers.get(file.family)
        return file.family if number is None else number

    trains = grouped(files, series)
    for key in (
        lambda f: labels.processing(f.sidecar),
        _tilted,
        lambda f: f.family,
        lambda f: f.path,
    ):
        trains = [
            piece
            for train in trains
            for piece in (grouped(train, key) if _repeats_an_echo(train) else [train])
        ]
    # Echoes may each have a series or a name of their own.
    alone = [train[0] for train in trains if len(train) == 1 and _is_one_echo(train[0])]
    trains = [train for train in trains if train[0] not in alone]
    for alike in grouped(alone, _acquisition):
        trains += [alike] if _is_one_train(alike) else [[file] for file in alike]
    return trains


def _tilted(file: ImageFile) -> Hashable:
    """The place of a slice that dcm2niix set apart for its angle; each echo has its own `_i`."""
    return tuple(file.header.affine.round(2).flat) if re.search(r"_i\d{5}", file.stem) else None


def _is_one_echo(file: ImageFile) -> bool:
    return file.count == 1 or len(file.times) == 1


def _acquisition(file: ImageFile) -> Hashable:
    """A key that is equal for single echoes that may be of one train."""
    shape = file.header.grid, file.count, len(file.coils)
    return shape, file.contrast, labels.processing(file.sidecar), bool(file.times)


def _repeats_an_echo(files: Sequence[ImageFile]) -> bool:
    if all(file.times for file in files):
        return len({file.times for file in files}) < len(files)
    marks = [file.times or file.echo for file in files if file.times or file.echo is not None]
    return len(set(marks)) < len(marks) or sum(f.count > 1 and f.echo is None for f in files) > 1


def _is_one_train(files: Sequence[ImageFile]) -> bool:
    numbers = [file.echo for file in files if file.echo is not None and file.count == 1]
    return (
        not _repeats_an_echo(files)
        and len(set(numbers)) in (len(numbers), 1)
        and all(file.shares_grid(files[0]) for file in files)
        and len({file.bids_name.weighting for file in files if file.bids_name}) < 2
        and len({file.contrast for file in files if file.sidecar}) < 2
    )


def only_echoes(files: list[ImageFile], echoes: int | None) -> list[ImageFile]:
    """Drops the scanner's maps and combined images, unless the user gave each file a time."""
    if len(files) == echoes:
        return files
    if sum(len(file.times) for file in files) >= 2:
        # Philips numbers its own maps among the echoes, but gives them no echo time.
        files = [file for file in files if file.times or not file.sidecar]
    plain = [file for file in files if not labels.is_combination(file.stem, file.sidecar)]
    return without_unnumbered(plain if len(plain) >= 2 else files, echoes)


def without_unnumbered(files: list[ImageFile], echoes: int | None) -> list[ImageFile]:
    """Drops an image without a number beside a whole train of numbered echoes: it combines them."""
    # Its sidecar may be a copy of an echo's, so the names come first.
    numbers = {file: labels.echo_number(file.stem, {}) for file in files}
    if len(set(numbers.values()) - {None}) < 2:
        numbers = {file: file.echo for file in files}
    present = sorted({number for number in numbers.values() if number is not None})
    if len(files) == echoes or len(present) < 2:
        return files
    times = [time for file in files if numbers[file] is not None for time in file.times]

    def is_echo(file: ImageFile) -> bool:
        if numbers[file] is not None or len(file.times) > 1:
            return True
        if file.bids_name is not None and present[0] <= 1:
            return False
        if present[-1] - present[0] >= len(present):  # it may be the echo that is missing
            return True
        # dcm2niix may leave the first echo without a number.
        return present[0] > 1 and not (file.times and times and file.times[0] >= min(times))

    return list(filter(is_echo, files))


def in_order(files: Sequence[ImageFile]) -> tuple[ImageFile, ...]:
    """Sorts by echo number, else echo time, else a number after TE, else keeps the given order."""
    # The given order is the last resort, because a shell sorts echo 10 before echo 2.
    for keys in (*_stated_orders(files), [_number_after_te(file.stem) for file in files]):
        if _tell_all_apart(keys):
            return tuple(files[index] for index in sorted(range(len(keys)), key=keys.__getitem__))
    return tuple(files)


def are_named_by_time(files: Sequence[ImageFile], echoes: int | None) -> bool:
    """Whether each of the user's `echoes` has one file, and only a number after TE says which."""
    numbers = [_number_after_te(file.stem) for file in files]
    is_bare = all(not file.times and file.echo is None and file.count != echoes for file in files)
    rests = {(file.path.parent, _AFTER_TE.sub("", file.stem), file.header.shape) for file in files}
    return len(files) == echoes and is_bare and len(rests) == 1 and _tell_all_apart(numbers)


def has_stated_order(files: Sequence[ImageFile]) -> bool:
    """Whether echo numbers or echo times give the order."""
    return any(map(_tell_all_apart, _stated_orders(files)))


def _stated_orders(files: Sequence[ImageFile]) -> tuple[list[Any], list[Any]]:
    return [-1 if file.echo is None else file.echo for file in files], [f.times for f in files]


def _tell_all_apart(keys: list[Any]) -> bool:
    return len(set(keys)) == len(keys) and () not in keys


def _number_after_te(stem: str) -> float:
    found = _AFTER_TE.findall(stem)
    return float(found[-1].replace("p", ".")) if found else -1
