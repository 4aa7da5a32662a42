"""NIfTI files as input."""

import gzip
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, reading
from admm_t2star.io.formats.lazy_array import ArrayFile, in_memory

_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the code of the unit: metres and microns
_BEST_COMPRESSION = 1100  # of deflate


@dataclass(frozen=True)
class NiftiHeader:
    """What a file says of its voxels.

    Attributes:
        affine: Voxel indices to RAS millimetres.
        space: The NIfTI code of the affine; 0 if unknown.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    space: int

    @property
    def grid(self) -> tuple[int, ...]:
        return (*self.shape, 1, 1)[:3]


def read_header(path: Path) -> NiftiHeader:
    with _opened(path) as (image, _):
        scale = _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8, 1.0)
        affine = np.diag([scale, scale, scale, 1.0]) @ image.affine
        if not (abs(affine) < 1e9).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise damaged(path, "its affine describes no grid")
        space = int(image.header["sform_code"] or image.header["qform_code"])
        return NiftiHeader(image.shape, image.get_data_dtype(), affine, space)


def read_volumes(path: Path) -> Iterator[np.ndarray]:
    """The scaled values `(x, y, z)`, one volume at a time."""
    with _opened(path) as (image, file):
        stack = image.dataobj.reshape((*(*image.shape, 1, 1)[:3], math.prod(image.shape[3:])))
        for index in range(stack.shape[3]):
            with np.errstate(all="ignore"):
                values = stack[..., index]
            if index + 1 == stack.shape[3]:
                _read_to_end(file)
            yield values


def open_nifti(path: Path) -> ArrayFile:
    return ArrayFile(path, "NIfTI", {"": lambda: in_memory(_whole(path))})


def _whole(path: Path) -> np.ndarray:
    with _opened(path) as (image, file):
        values = np.asarray(image.dataobj)
        _read_to_end(file)
        return values


def _read_to_end(file: Any) -> None:
    """gzip checks its checksum only at its end, and damage may unpack to more than the voxels."""
    while file.read(2**20):
        pass


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    with reading(path):
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            start = file.read(348)
            if b"n+1\0" not in start[344:] and b"n+2\0" not in start[4:8]:
                raise InputError(f"{path.name} is not a NIfTI image; give a .nii or .nii.gz file")
            kind = nibabel.Nifti1Image if b"n+1\0" in start[344:] else nibabel.Nifti2Image
            file.seek(0)
            with _quietly(), np.errstate(all="ignore"):
                image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
            voxels = math.prod(image.shape)
            room = path.stat().st_size * (_BEST_COMPRESSION if zipped else 1)
            if min(image.shape) < 1 or voxels * image.get_data_dtype().itemsize > room:
                raise damaged(path, f"it cannot hold the shape {image.shape} that it claims")
            if voxels > limits.MAX_WHOLE_BYTES // 4:
                raise InputError(f"{path.name} has over 2^29 voxels; split it, or leave it out")
            yield image, file


@contextmanager
def _quietly() -> Iterator[None]:
    """nibabel logs each fault of a header, also those that it then raises."""
    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
