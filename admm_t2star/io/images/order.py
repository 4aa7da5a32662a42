"""Which files of a series are its echoes, and in what order."""

import re
from collections.abc import Sequence
from typing import Any

from admm_t2star.io.images import labels
from admm_t2star.io.images.files import ImageFile

# Such as _TE2, TE9.4ms or Echo2. The number may be a count or a time, but rises with either.
_AFTER_TE = re.compile(r"(?:(?<![a-z])(?:te|ec|eco)|TE|(?i:echo))[ _=-]?(\d+(?:[.p]\d+)?)")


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
