"""Uncombined coils that have a file each, gathered into one image of several coils."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

from admm_t2star.io.images import labels
from admm_t2star.io.images.files import ImageFile, grouped

# dcm2niix appends _c and the coil's name, such as _cH12, and BIDS has coil-01.
_MARKS = (r"c([A-Z]*\d+[A-Z]*)", r"(?i:coil|channel|chan?|ch)[_-]?(\d+)", r"coil-([A-Za-z0-9]+)")
_IN_NAME = re.compile(rf"(?:^|[_.-])(?:{'|'.join(_MARKS)})(?=[_.-]|$)")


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
