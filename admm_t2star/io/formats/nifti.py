"""NIfTI files as input."""

import gzip
import math
from pathlib import Path

import nibabel
import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.lazy_array import ArrayFile, in_memory

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read_nifti(path: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """The scaled values, the affine in millimetres, and the code of its space: 0 if unknown."""
    with reading(path):
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            start = file.read(348)
            if b"n+1\0" not in start[344:] and b"n+2\0" not in start[4:8]:
                raise InputError(f"{path.name} is not a NIfTI image; give a .nii or .nii.gz file")
            kind = nibabel.Nifti1Image if b"n+1\0" in start[344:] else nibabel.Nifti2Image
            file.seek(0)
            image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
            limits.check_size("voxels", math.prod(image.shape), limits.MAX_WHOLE_BYTES // 4)
            values = np.asarray(image.dataobj)
            file.read(1)  # gzip checks its checksum only on reaching the end
        scale = _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        space = int(image.header["sform_code"] or image.header["qform_code"])
        return values, np.diag([scale, scale, scale, 1.0]) @ image.affine, space


def open_nifti(path: Path) -> ArrayFile:
    return ArrayFile(path, "NIfTI", {"": lambda: in_memory(read_nifti(path)[0])})
