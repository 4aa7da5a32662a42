"""What is kept on disk, from which an interrupted run carries on."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.pipeline.maps.slice_result import SliceResult

# Version 2 added a slice's uncertainty and misfit, and version 3 its fits and details.
VERSION = 3


def run_folder(parent: Path, identity: Any, version: int = 1) -> Path:
    """A folder named after `identity`: the data's digest and every setting, as JSON values."""
    key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return parent / f"v{version}-{key[:24]}"


def slices_folder(parent: Path, identity: Any, earlier_identity: Callable[[], Any]) -> Path:
    """The `run_folder` of a reconstruction, which takes over the same run's of earlier versions.

    Earlier versions named a run by a digest that is slow to compute, so `earlier_identity` is
    called only if such a folder is there.
    """
    folder = run_folder(parent, identity, VERSION)
    for earlier in range(VERSION - 1, 0, -1):
        if any(parent.glob(f"v{earlier}-*/slice-*")):
            found = run_folder(parent, earlier_identity(), earlier)
            with suppress(OSError):  # there is none, or a later version has slices of its own
                found.rename(folder)
    return folder


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # other runs may still be there
        folder.parent.rmdir()


class FinishedSlices:
    """One file per slice in a `run_folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, index: int, result: SliceResult) -> None:
        notes = json.dumps([getattr(result, field.name) for field in fields(result)[1:]])
        with atomic_file(self._path(index)) as draft:
            np.savez(draft, notes=notes, **result.images)  # type: ignore[arg-type]

    def load(self, index: int) -> SliceResult | None:
        """None if the slice is missing or damaged, and so has to be solved."""
        try:
            with self._path(index).open("rb") as stream, np.load(stream) as file:
                images = {name: file[name] for name in file.files}
            images.pop("allow_pickle", None)  # version 1 stored this option under NumPy below 2.2
            notes = json.loads(str(images.pop("notes")))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return SliceResult(images, *notes)

    def _path(self, index: int) -> Path:
        return self._folder / f"slice-{index:05d}.npz"
