"""The scans of a cohort: finding them in a folder, naming them, and telling whose they are."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.evaluation.candidates import short_names
from admm_t2star.pipeline.api import Source

_SCAN_SUFFIXES = (".npz", ".npy", ".h5", ".hdf5", ".mrd", ".dat", ".mat", ".cfl")
_SUBJECT = re.compile(r"(?:^|_)(sub-[^_]+)")


@dataclass(frozen=True)
class Member:
    """One scan of a cohort, not yet opened.

    Attributes:
        source: A file, or a k-space array.
        name: As much of the end of its path as tells it from the others, or its number.
        subject: The BIDS label in its path, such as "sub-01"; else each scan is a subject.
    """

    source: Source
    name: str
    subject: str

    @contextmanager
    def named_in_errors(self, is_one_of_many: bool) -> Iterator[None]:
        """Among many scans, a refusal must say which it means."""
        try:
            yield
        except InputError as error:
            if not is_one_of_many or self.name in str(error):
                raise
            raise InputError(f"{self.name}: {error}") from error


def is_folder(source: object) -> bool:
    return isinstance(source, str | PathLike) and Path(source).is_dir()


def scan_sources(scans: Source | Sequence[Source]) -> list[Source]:
    """With each folder replaced by its scan files, or else by those of its `sub-*` folders."""
    found: list[Source] = []
    for source in scans if isinstance(scans, list | tuple) else [scans]:
        found += _scans_in(Path(source)) if is_folder(source) else [source]  # type: ignore[arg-type, list-item]
    return found


def members(sources: Sequence[Source]) -> list[Member]:
    """A file that is named twice is there twice, under one name."""
    names = short_names(sources, "scan")
    return [
        Member(source, name, _label(source) or name)
        for source, name in zip(sources, names, strict=True)
    ]


def _scans_in(folder: Path) -> list[Path]:
    for pattern in ("[!.]*", "sub-*/**/[!.]*"):
        files = sorted(p for p in folder.glob(pattern) if p.suffix.lower() in _SCAN_SUFFIXES)
        truths = {p.with_name(f"{p.stem}_truth.npz") for p in files}  # as `simulate` writes them
        if files:
            return [path for path in files if path not in truths]
    raise InputError(f"{folder} holds no scan; give files that end in {', '.join(_SCAN_SUFFIXES)}")


def _label(source: Source) -> str | None:
    """From the file's name, or from the folders that BIDS has above it: sub-*/[ses-*/][anat/]."""
    if not isinstance(source, str | PathLike):
        return None
    path = Path(source)
    if found := _SUBJECT.search(path.stem):
        return found[1]
    # A folder such as "sub-sampled" names no subject, so a label needs a digit here.
    labels = (name for name in path.parts[-2:-5:-1] if re.fullmatch(r"sub-\w*\d\w*", name))
    return next(labels, None)
