"""The paths of the NIfTI files that were named, or that lie in a named folder."""

import re
from collections.abc import Sequence
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI, subject_folders, subject_of
from admm_t2star.io.faults import reading

_LEVELS = ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*")
_MOST_NAMED = 4


def find_paths(paths: Sequence[Path]) -> dict[Path, bool]:
    """Each file, and whether the user named it and not just its folder."""
    named: dict[Path, bool] = {}
    for path in map(Path, paths):
        if not path.is_dir():
            named[path] = True
        elif found := images_in(path):
            named |= dict.fromkeys(found, False)
        else:
            raise InputError(f"there are no NIfTI or DICOM images in {path}; check the path")
    # A shell's pattern such as gre_e* also finds the sidecars.
    sidecars = (".json", ".bval", ".bvec")
    return {p: named[p] for p in named if p.suffix.lower() not in sidecars} or named


def images_in(folder: Path) -> list[Path]:
    """A folder's images; if it has none, all of its subjects', or else its nearest subfolders'."""
    with reading(folder):
        next(folder.iterdir(), None)  # glob passes over a folder that may not be read
        levels = (_matching(folder, pattern) for pattern in _LEVELS)
        found = next(levels)
        if not found and (subjects := _subjects(folder)):
            found = [p for each in subjects for level in _LEVELS for p in _matching(each, level)]
        found = found or next(filter(None, levels), [])
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(9), str(path)))


def of_one_subject(paths: Sequence[Path], subject: str | None, series: str | None) -> list[Path]:
    """The inputs with each data set narrowed to the folder of `subject`.

    Several subjects are refused, unless `subject` or `series` chooses among them.
    """
    narrowed = []
    for path in map(Path, paths):
        with reading(path):
            folders = (
                subject_folders(path) if path.is_dir() and not _matching(path, "[!.]*") else {}
            )
        if subject is None and series is None:
            _require_one_subject(list(folders))
        if folders and subject is not None and subject not in folders:
            raise InputError(
                f"{path} has no sub-{subject}, only {_listed(list(folders))}; correct --subject"
            )
        narrowed.append(folders[subject] if folders and subject is not None else path)
    return narrowed


def subjects_files(
    found: dict[Path, bool], subject: str | None, series: str | None
) -> dict[Path, bool]:
    """The files from `find_paths`, without those named as another subject's than `subject`."""
    owners = {path: subject_of(path) for path in found}
    present = sorted(set(filter(None, owners.values())))
    if subject is None:
        if series is None:
            _require_one_subject(present)
        return found
    if present and subject not in present:
        raise InputError(
            f"the images are those of {_listed(present)}, and would be filed under sub-{subject}; "
            "correct --subject, or leave it out"
        )
    return {path: found[path] for path in found if owners[path] in (None, subject)}


def _require_one_subject(labels: Sequence[str]) -> None:
    if len(labels) > 1:
        raise InputError(
            f"there are {len(labels)} subjects ({_listed(labels)}); fit them all with "
            "`admm-t2star bids DATASET DERIVATIVES participant`, or choose one with --subject"
        )


def _subjects(folder: Path) -> list[Path]:
    return [folder] if folder.name.startswith("sub-") else list(subject_folders(folder).values())


def _matching(folder: Path, pattern: str) -> list[Path]:
    return [path for path in folder.glob(pattern) if NIFTI.search(path.name)]


def _listed(labels: Sequence[str]) -> str:
    shown = [f"sub-{label}" for label in labels[:_MOST_NAMED]]
    return ", ".join(shown + ["..."] * (len(labels) > _MOST_NAMED))
