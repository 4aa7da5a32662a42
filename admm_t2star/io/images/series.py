"""Files sorted into series: one part of the complex image, over the echoes of one scan."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from admm_t2star.io.images import labels
from admm_t2star.io.images.appearance import is_signed, looks_like_phase
from admm_t2star.io.images.files import ImageFile, grouped
from admm_t2star.io.images.order import are_named_by_time, in_order, only_echoes, without_unnumbered

# Images that differ in one of these are not echoes of one decay.
_CONTRAST = ("RepetitionTime", "FlipAngle", "InversionTime", "ScanningSequence")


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
    for key in (lambda f: labels.processing(f.sidecar), lambda f: f.family, lambda f: f.path):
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


def _is_one_echo(file: ImageFile) -> bool:
    return file.count == 1 or len(file.times) == 1


def _acquisition(file: ImageFile) -> Hashable:
    """A key that is equal for single echoes that may be of one train."""
    shape = file.header.grid, file.count, len(file.coils)
    return shape, _contrast(file), labels.processing(file.sidecar), bool(file.times)


def _contrast(file: ImageFile) -> str:
    return str([file.sidecar.get(key) for key in _CONTRAST])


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
        and len({_contrast(file) for file in files if file.sidecar}) < 2
    )
