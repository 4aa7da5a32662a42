"""Writing so that a kill or a full disk leaves whole files or none."""

import glob
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.output.claims import claim, holding_claims


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(pattern: Path, older_than: float) -> None:
    """Remove what a killed `atomic_file` left of the files whose names match `pattern`.

    Drafts written after the time `older_than` stay, since another process may be writing them.
    """
    for path in pattern.parent.glob(f".[0-9]*-{pattern.name}"):
        with suppress(FileNotFoundError):
            is_draft = path.name[1:].partition("-")[0].isdecimal() and path.is_file()
            if is_draft and path.stat().st_mtime < older_than:
                path.unlink()


def was_interrupted(folder: Path, name: str) -> bool:
    """Whether the `OutputFolder` of this name was killed while it moved its files into place."""
    claim(folder, [name])  # a run that is still at it has a journal too
    return _journal_of(folder, name).exists()


def _journal_of(folder: Path, name: str) -> Path:
    return folder / f".{name}.publishing"


class OutputFolder:
    """A set of files that appear together, and replace earlier ones only with `overwrite`.

    Another process is refused the same files while they are published. Within `holding_claims`,
    as in a command, it is refused from the moment that this is made.

    Args:
        folder: Where they go.
        name: Tells this set from others in the folder.
        patterns: Globs, relative to the folder, that match every file such a set can have.
        overwrite: Whether an earlier set may be replaced.
    """

    def __init__(self, folder: Path, name: str, patterns: Iterable[str], overwrite: bool) -> None:
        self.folder, self._patterns, self._overwrite = folder, list(patterns), overwrite
        self._staging = folder / f".{name}.staging"
        self._journal = _journal_of(folder, name)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; give a folder with -o")
        # The name stands for the files that are named after it. Others, such as a report, may
        # belong to several sets.
        own = f"{glob.escape(name)}_"
        self._claims = [name, *(x for x in self._patterns if not Path(x).name.startswith(own))]
        claim(folder, self._claims)
        self._check()

    @contextmanager
    def publish(self) -> Iterator[Path]:
        """Yields an empty folder to write into, then moves its files into place."""
        with holding_claims():
            claim(self.folder, self._claims)
            yield from self._staged()

    def _staged(self) -> Iterator[Path]:
        shutil.rmtree(self._staging, ignore_errors=True)
        self._staging.mkdir(parents=True)
        try:
            yield self._staging
            names = [p.relative_to(self._staging) for p in self._staging.rglob("*") if p.is_file()]
            earlier = self._check()
            # A kill between two moves must not make the same command refuse its own files.
            with atomic_file(journal := self._staging / self._journal.name) as draft:
                draft.write_text(json.dumps([str(name) for name in {*names, *earlier}]))
            journal.replace(self._journal)
            for name in names:
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self._staging / name).replace(self.folder / name)
            for name in set(earlier) - set(names):
                (self.folder / name).unlink()  # it would pass for a result of this run
            shutil.rmtree(self._staging, ignore_errors=True)
            self._journal.unlink()
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _check(self) -> list[Path]:
        found = [p.relative_to(self.folder) for g in self._patterns for p in self.folder.glob(g)]
        ours = json.loads(self._journal.read_text()) if self._journal.exists() else []
        foreign = [name for name in found if str(name) not in ours]
        if foreign and not self._overwrite:
            raise InputError(
                f"{self.folder / foreign[0]} exists; choose another folder, or add --overwrite"
            )
        return found
