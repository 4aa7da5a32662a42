"""Zip and tar archives of images, unpacked into a temporary folder."""

import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from admm_t2star.errors import InputError
from admm_t2star.io.faults import free_bytes, no_temporary_room, reading, temporary_folder

ARCHIVE = re.compile(r"\.(zip|tar|tgz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
# Far more than one visit of one person.
_MOST_FILES, _MOST_BYTES = 250_000, 2**35

# A file's name in the archive, its size in bytes, and a function that opens it.
_Member = tuple[str, int, Callable[[], IO[bytes] | None]]


@contextmanager
def unpacked(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yields the paths with a folder in place of each archive, which is removed afterwards."""
    if not (archives := list(filter(_is_archive, paths))):
        yield list(paths)
        return
    with temporary_folder() as scratch:
        folders = {path: scratch / str(number) for number, path in enumerate(archives)}
        for path, folder in folders.items():
            with reading(path):
                _unpack(path, folder)
        try:
            yield [_top(folders[path]) if path in folders else path for path in paths]
        except InputError as error:
            message = str(error)
            for path, folder in reversed(folders.items()):
                message = message.replace(str(folder), str(path))
            raise InputError(message) from error


def named(path: Path) -> Path:
    """The path whose name the maps take: that of a tar archive has one extension only."""
    return path.with_name(ARCHIVE.sub(".tar", path.name)) if ".tar." in path.name else path


def _is_archive(path: Path) -> bool:
    with reading(path):
        is_other = not path.is_file() or path.suffix == ".npz"
        return not is_other and bool(ARCHIVE.search(path.name) or _is_zip(path))


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\3\4", b"PK\5\6")


def _unpack(path: Path, folder: Path) -> None:
    folder.mkdir()
    room, total = free_bytes(folder), 0
    for count, (name, size, opened) in enumerate(_members(path), 1):
        total += size  # neither library reads beyond the size that a file claims
        if count > _MOST_FILES or total > _MOST_BYTES:
            raise InputError(
                f"{path.name} holds over {_MOST_FILES} files or {_MOST_BYTES >> 30} GiB; "
                "unpack the one scan that is to be fitted"
            )
        if total > room:
            raise no_temporary_room()
        # No name may lead out of the folder, by "..", a root or a drive.
        parts = [part for part in re.split(r"[/\\:]", name) if part.strip(". ")]
        if not parts or parts[-1].startswith(".") or not (source := opened()):
            continue
        if (target := folder.joinpath(*parts)).exists():  # a name may be in an archive twice
            target = target.with_name(f"{count}-{target.name}")
        target.parent.mkdir(parents=True, exist_ok=True)
        with source, target.open("xb") as copy:
            shutil.copyfileobj(source, copy)


def _members(path: Path) -> Iterator[_Member]:
    """The plain files. A link is not followed, and never made."""
    if not (_is_zip(path) or path.suffix.lower() == ".zip"):
        with tarfile.open(path) as tar:
            yield from ((m.name, m.size, partial(tar.extractfile, m)) for m in tar if m.isfile())
        return

    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        try:
            return archive.open(member)
        except RuntimeError as error:
            cause = "needs a password" if member.flag_bits & 1 else "has a rare compression"
            raise InputError(f"{path.name} {cause}; unpack it, and give the folder") from error

    with zipfile.ZipFile(path) as archive:
        files = (member for member in archive.infolist() if not member.is_dir())
        yield from ((m.filename, m.file_size, partial(opened, m)) for m in files)


def _top(folder: Path) -> Path:
    """The folder within any that only wrap it."""
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        if inside[0].name.startswith("sub-"):
            break
        folder = inside[0]
    return folder
