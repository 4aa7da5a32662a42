"""The tissue mask and the labels that the user gives, on the grid that is solved."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from nibabel import orientations

from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.evaluation.masks import given_array
from admm_t2star.evaluation.reference import by_slice, spread
from admm_t2star.io.formats.nifti import read_header
from admm_t2star.pipeline.api import FilePath

Image = np.ndarray | FilePath


@dataclass(frozen=True)
class Regions:
    """The arrays are `(slice, y, z)`, or None where the user gave nothing."""

    tissue: np.ndarray | None
    labels: np.ndarray | None
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, scan: Scan, tissue: Image | None, labels: Image | None) -> "Regions":
        inside, numbers, doubts = None, None, list[str]()
        if tissue is not None:
            image = np.nan_to_num(like_the_maps(tissue, scan, doubts))
            inside = by_slice(image != 0, scan, "--tissue-mask")
        if labels is not None:
            image = _whole_numbers(like_the_maps(labels, scan, doubts))
            numbers = by_slice(image, scan, "--labels")
        return cls(inside, numbers, tuple(doubts))

    def choose(self, with_signal: Sequence[int], count: int) -> list[int]:
        """Up to `count` slices, spread over those that hold something to score."""
        for flag, image in (("--tissue-mask", self.tissue), ("--labels", self.labels)):
            with_signal = [i for i in with_signal if image is None or image[i].any()]
            if not with_signal:
                raise InputError(f"{flag} marks nothing to score; check that it is this scan's")
        return spread(with_signal, count)


def like_the_maps(given: Image, scan: Scan, doubts: list[str]) -> np.ndarray:
    """The image's values. A NIfTI file that holds the maps' voxels in another order is turned."""
    image, affine = given_array(given), scan.geometry.affine
    if not isinstance(given, str | PathLike) or ".nii" not in Path(given).suffixes:
        return image
    header = read_header(Path(given))
    if affine is None or not header.space or image.size != np.prod(header.grid):
        return image
    turn = orientations.io_orientation(np.linalg.inv(affine) @ header.affine)
    turned = orientations.apply_orientation(image.reshape(header.grid), turn)
    to_maps = np.linalg.inv(affine) @ header.affine @ orientations.inv_ornt_aff(turn, header.grid)
    corners = np.array([*itertools.product(*((0, size - 1) for size in turned.shape), [1])]).T
    # Tools disagree by up to a voxel on where the centre of an even matrix lies.
    if np.abs(to_maps @ corners - corners).max() < 1.5:
        return turned
    doubts.append(
        f"the header of {Path(given).name} puts it elsewhere than the scan, and it was matched "
        "voxel by voxel; check it in the report, or resample it to the maps of `recon`"
    )
    return image


def _whole_numbers(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "fc":
        labels = np.nan_to_num(labels)
        # A NIfTI file's scale factor leaves round-off.
        if np.iscomplexobj(labels) or (np.abs(labels - labels.round()) > 0.01).any():
            raise InputError("--labels holds fractions; give a whole number for each region")
        labels = labels.round()
    if labels.size and max(float(labels.max()), -float(labels.min())) >= 2**31:
        raise InputError("--labels holds huge numbers; number the regions from 1")
    return labels.astype(np.int32)
