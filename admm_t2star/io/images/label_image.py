"""An image of numbered regions, on the grid of the maps."""

import itertools
from pathlib import Path

import numpy as np
from nibabel import orientations

from admm_t2star.errors import InputError
from admm_t2star.io.formats.nifti import NiftiHeader, read_header, read_volumes

# In voxels. Headers that were saved in single precision differ by far less.
_SAME_PLACE = 0.1


def read_labels(path: Path, shape: tuple[int, ...], affine: np.ndarray | None) -> np.ndarray:
    """The labels as int32 `(x, y, z)`, in the order of the maps' voxels. 0 is no region.

    Args:
        path: A NIfTI file.
        shape: The maps' shape.
        affine: The maps' affine. If they or the file have none, only the shapes are compared.
    """
    header = read_header(path)
    if np.prod(header.shape) != np.prod(header.grid) or header.dtype.kind not in "iuf":
        raise InputError(f"{path.name} is not one volume of labels; give --regions a 3D image")
    (values,), distance = read_volumes(path), 0.0
    if affine is not None and header.space:
        values, distance = in_voxel_order(values, header, affine)
    if values.shape != shape or distance > _SAME_PLACE:
        found, wanted = ("×".join(map(str, sizes)) for sizes in (values.shape, shape))
        cause = f"it has {found} voxels and they have {wanted}"
        if found == wanted:
            cause = f"its voxels lie up to {distance:.2g} voxel(s) from theirs"
        raise InputError(
            f"the labels {path.name} are on another grid than the maps: {cause}; resample them to "
            "the maps with nearest-neighbour interpolation"
        )
    labels = whole_numbers(values, path.name)
    if not labels.any():
        raise InputError(f"{path.name} marks no region; number the regions from 1")
    return labels


def in_voxel_order(
    values: np.ndarray, header: NiftiHeader, affine: np.ndarray
) -> tuple[np.ndarray, float]:
    """A file's values with the axes of `affine`, and their distance from its grid in voxels."""
    turn = orientations.io_orientation(np.linalg.inv(affine) @ header.affine)
    turned = orientations.apply_orientation(values.reshape(header.grid), turn)
    to_maps = np.linalg.inv(affine) @ header.affine @ orientations.inv_ornt_aff(turn, header.grid)
    corners = np.array([*itertools.product(*((0, size - 1) for size in turned.shape), [1])]).T
    return turned, float(np.abs(to_maps @ corners - corners).max())


def whole_numbers(labels: np.ndarray, source: str) -> np.ndarray:
    """The labels as int32, with 0 for NaN. `source` names them in an error."""
    if labels.dtype.kind in "fc":
        labels = np.nan_to_num(labels)
        # A NIfTI file's scale factor leaves round-off.
        if np.iscomplexobj(labels) or (np.abs(labels - labels.round()) > 0.01).any():
            raise InputError(f"{source} holds fractions; give a whole number for each region")
        labels = labels.round()
    if labels.size and max(float(labels.max()), -float(labels.min())) >= 2**31:
        raise InputError(f"{source} holds huge numbers; number the regions from 1")
    return labels.astype(np.int32)
