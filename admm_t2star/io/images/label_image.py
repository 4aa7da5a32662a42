"""An image of numbered regions, on the grid of the maps."""

import itertools
from pathlib import Path

import numpy as np
from nibabel import orientations

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.formats.nifti import NiftiHeader, read_header, read_volumes

# In voxels. Headers that were saved in single precision differ by far less.
_SAME_PLACE = 0.1
# NIfTI codes: the scanner's space, and the first of the templates' (Talairach, MNI and others).
_SCANNER, _TEMPLATE = 1, 3


def read_labels(
    path: Path,
    shape: tuple[int, ...],
    affine: np.ndarray | None,
    findings: Findings | None = None,
    space: int = _SCANNER,
) -> np.ndarray:
    """The labels as int32 `(x, y, z)`, on the grid of the maps. 0 is no region.

    Args:
        path: A NIfTI file.
        shape: The maps' shape.
        affine: The maps' affine. If they or the file have none, the shapes must be equal.
        findings: Gets a note if the labels were resampled.
        space: The NIfTI code of that affine.
    """
    header = read_header(path)
    if np.prod(header.shape) != np.prod(header.grid) or header.dtype.kind not in "iuf":
        raise InputError(f"{path.name} is not one volume of labels; give --regions a 3D image")
    (values,) = read_volumes(path)
    labels = whole_numbers(values, path.name)
    if not labels.any():
        raise InputError(f"{path.name} marks no region; number the regions from 1")
    elsewhere = f"the labels {path.name} are on another grid than the maps"
    if affine is None or not header.space:
        if labels.shape != shape:
            found, wanted = ("×".join(map(str, sizes)) for sizes in (labels.shape, shape))
            raise InputError(
                f"{elsewhere}, with {found} voxels and not {wanted}, and one of them has no "
                "orientation; resample them to the maps with nearest-neighbour interpolation"
            )
        return labels
    turned, distance = in_voxel_order(labels, header, affine)
    if turned.shape == shape and distance <= _SAME_PLACE:
        return turned
    if header.space >= _TEMPLATE > space:
        raise InputError(f"{elsewhere}, in a template's space; register them to the scan")
    # A script that saves an array often gives it this affine.
    if np.array_equal(header.affine, np.eye(4)) != np.array_equal(affine, np.eye(4)):
        raise InputError(
            f"{elsewhere}, and one of them has a placeholder for an affine; save the labels with "
            "the header of the image that they were drawn on"
        )
    resampled = _nearest(labels, np.linalg.inv(header.affine) @ affine, shape)
    if not resampled.any():
        raise InputError(
            f"{elsewhere}, and mark none of their voxels; check that they are of this scan"
        )
    findings = Findings() if findings is None else findings
    findings.note(
        "labels-resampled",
        f"{elsewhere}, and were resampled through the headers, by nearest neighbour",
        "if the subject moved between the two scans, register them",
    )
    if lost := np.setdiff1d(labels[labels != 0], resampled[resampled != 0]).tolist():
        findings.note(
            "labels-lost",
            f"{len(lost)} region(s) of {path.name}, the first being {lost[0]}, lie outside the "
            "maps or between their voxels, and have no row",
        )
    return resampled


def _nearest(labels: np.ndarray, to_labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The label at the centre of each voxel of `shape`. `to_labels` maps indices to indices."""
    resampled, sizes = np.zeros(shape, np.int32), np.reshape(labels.shape, (3, 1, 1))
    plane = np.tensordot(to_labels[:3, :2], np.indices(shape[:2]), 1)
    for z in range(shape[2]):
        # Round-off must not decide for a centre that lies on the border of two voxels.
        at = np.floor(plane + (to_labels[:3, 2:] @ [z, 1])[:, None, None] + 0.501).astype(np.int64)
        inside = ((at >= 0) & (at < sizes)).all(0)
        resampled[inside, z] = labels[*at[:, inside]]
    return resampled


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
