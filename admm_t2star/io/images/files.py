"""The NIfTI files that were named or found, described without reading their voxels."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.nifti import NiftiHeader, read_header, read_volumes
from admm_t2star.io.images import labels
from admm_t2star.io.text import parse_json, read_text

_NIFTI = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class ImageFile:
    """One file.

    Attributes:
        sidecar: Empty if there is none.
        times: The echo times in its sidecar, in seconds.
        is_named: Whether the user named the file, not just its folder.
    """

    path: Path
    header: NiftiHeader
    sidecar: labels.Sidecar
    times: tuple[float, ...]
    is_named: bool

    @property
    def stem(self) -> str:
        return _NIFTI.sub("", self.path.name)

    @property
    def echo(self) -> int | None:
        return labels.echo_number(self.stem, self.sidecar)

    @property
    def family(self) -> tuple[Path, str]:
        return self.path.parent, labels.family_name(self.stem)

    @property
    def count(self) -> int:
        """Of its 3D volumes."""
        return math.prod(self.header.shape[3:])

    @property
    def is_image(self) -> bool:
        """Numbers, on at most one axis beyond space."""
        further = [size for size in self.header.shape[3:] if size > 1]
        return self.header.dtype.kind in "iufc" and len(further) < 2

    def volumes(self) -> Iterator[np.ndarray]:
        """Each `(x, y, z)`, as float32 or complex64."""
        for values in read_volumes(self.path):
            with np.errstate(over="ignore", invalid="ignore"):
                values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
            yield values

    def shares_grid(self, other: "ImageFile") -> bool:
        mine, theirs = self.header, other.header
        return mine.grid == theirs.grid and np.allclose(mine.affine, theirs.affine, atol=1e-2)


def find_files(paths: Sequence[Path]) -> list[ImageFile]:
    named: dict[Path, bool] = {}
    for path in map(Path, paths):
        named |= dict.fromkeys(_in_folder(path), False) if path.is_dir() else {path: True}
    # A shell's pattern such as gre_e* also finds the sidecars.
    images = [path for path in named if path.suffix.lower() not in (".json", ".bval", ".bvec")]
    return [_described(path, named[path]) for path in images or named]


def names(files: Iterable[ImageFile]) -> str:
    """For a message."""
    found = [file.path.name for file in files]
    if len(found) > _MOST_NAMED:
        found = [*found[: _MOST_NAMED - 1], f"and {len(found) - _MOST_NAMED + 1} more"]
    return ", ".join(found)


def _in_folder(folder: Path) -> list[Path]:
    """Its images; if it has none, those of the nearest folders below."""
    with reading(folder):
        next(folder.iterdir(), None)  # glob passes over a folder that may not be read
        for pattern in ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*"):
            if found := [path for path in folder.glob(pattern) if _NIFTI.search(path.name)]:
                return sorted(found, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(9), str(p)))
    raise InputError(
        f"there are no .nii or .nii.gz images in {folder}; convert DICOM with dcm2niix first"
    )


def _described(path: Path, is_named: bool) -> ImageFile:
    header, beside = read_header(path), path.with_name(f"{_NIFTI.sub('', path.name)}.json")
    sidecar = parse_json(read_text(beside), beside) if beside.is_file() else {}
    if not isinstance(sidecar, dict):
        raise InputError(f"{beside.name} is not a JSON object; correct or remove it")
    return ImageFile(path, header, sidecar, _stated_times(sidecar), is_named)


def _stated_times(sidecar: labels.Sidecar) -> tuple[float, ...]:
    """Nothing for what is no time, such as the 0 that Philips gives its own maps."""
    stated = sidecar.get("EchoTime", sidecar.get("EchoTimes"))
    try:
        times = tuple(float(str(time)) for time in (stated if type(stated) is list else [stated]))
    except ValueError:
        return ()
    return times if all(0 < time < math.inf for time in times) else ()
