"""The JSON sidecars of an image, with those that it inherits in a BIDS data set."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI, Name
from admm_t2star.io.text.files import parse_json, read_text

# A data set's root is at most this far above an image: sub-01/ses-1/anat.
_DEPTH = 3


def is_spin_echo(sidecar: Mapping[str, Any]) -> bool:
    words = re.findall(r"[A-Z]+", str(sidecar.get("ScanningSequence")))
    return "SE" in words and "GR" not in words


class Sidecars:
    """Reads sidecars, and lists each folder only once."""

    def __init__(self) -> None:
        self._listed: dict[Path, list[tuple[Name, Path]]] = {}

    def of(self, image: Path) -> dict[str, Any]:
        """All keys that apply to an image. A nearer or more specific sidecar wins."""
        stem = NIFTI.sub("", image.name)
        own = image.with_name(f"{stem}.json")
        merged: dict[str, Any] = {}
        for path in [
            *self._inherited(image, Name.parse(stem)),
            *[own] * (own.is_file() or own.is_symlink()),
        ]:
            content = parse_json(read_text(path), path)
            if not isinstance(content, dict):
                raise InputError(f"{path.name} is not a JSON object; correct or remove it")
            merged |= content
        return merged

    def _inherited(self, image: Path, name: Name | None) -> list[Path]:
        """The sidecars that apply to the image besides its own, the most general first."""
        if name is None:
            return []
        # Links are not followed, as DataLad keeps the images themselves elsewhere.
        folders = list(Path(os.path.normpath(image.absolute())).parents[: _DEPTH + 1])
        names, subject = [folder.name for folder in folders[:-1]], f"sub-{name.get('sub')}"
        if subject not in names:
            return []
        return [
            path
            for folder in reversed(folders[: names.index(subject) + 2])
            for other, path in self._in(folder)
            if other.suffix == name.suffix and set(other.entities) <= set(name.entities)
            if (other, folder) != (name, folders[0])
        ]

    def _in(self, folder: Path) -> list[tuple[Name, Path]]:
        if folder not in self._listed:
            paths = sorted(folder.glob("*.json"))
            found = [(name, path) for path in paths if (name := Name.parse(path.stem))]
            self._listed[folder] = sorted(found, key=lambda pair: len(pair[0].entities))
        return self._listed[folder]
