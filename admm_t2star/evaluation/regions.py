"""The tissue mask and the labels that the user gives, on the grid that is solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from admm_t2star.data.findings import Finding, Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.evaluation.masks import given_array
from admm_t2star.evaluation.reference import by_slice, spread
from admm_t2star.io.formats.nifti import read_header
from admm_t2star.io.images.label_image import in_voxel_order, whole_numbers
from admm_t2star.pipeline.api import FilePath

Image = np.ndarray | FilePath
# A smoothed mask of whole numbers has more levels than this, and few of its voxels on plateaus.
_FEW_LABELS, _LEAST_PLATEAU = 32, 0.25


@dataclass(frozen=True)
class Regions:
    """The user's tissue mask and labels. Each is `(slice, y, z)`, or None if not given."""

    tissue: np.ndarray | None
    labels: np.ndarray | None
    findings: tuple[Finding, ...]

    @classmethod
    def of(cls, scan: Scan, tissue: Image | None, labels: Image | None) -> "Regions":
        inside, numbers, findings = None, None, Findings()
        if tissue is not None:
            image = tissue_voxels(like_the_maps(tissue, scan, findings))
            inside = by_slice(image, scan, "--tissue-mask")
        if labels is not None:
            image = whole_numbers(like_the_maps(labels, scan, findings), "--labels")
            numbers = by_slice(image, scan, "--labels")
        return cls(inside, numbers, tuple(findings))

    def choose(self, with_signal: Sequence[int], count: int) -> list[int]:
        """Up to `count` slices, spread over those that hold something to score."""
        for flag, image in (("--tissue-mask", self.tissue), ("--labels", self.labels)):
            with_signal = [i for i in with_signal if image is None or image[i].any()]
            if not with_signal:
                raise InputError(f"{flag} marks nothing to score; check that it is this scan's")
        return spread(with_signal, count)


def tissue_voxels(mask: np.ndarray) -> np.ndarray:
    """Every label of a label image, but only the upper half of a smoothed or resampled mask."""
    mask = np.nan_to_num(np.abs(mask).astype(float))
    return mask > 0 if _holds_labels(mask) else mask > mask.max() / 2


def _holds_labels(mask: np.ndarray) -> bool:
    if not np.array_equal(mask, mask.round()):
        return False
    if len(np.unique(mask)) <= _FEW_LABELS:
        return True
    plateau = np.all([mask == np.roll(mask, 1, axis) for axis in range(mask.ndim)], 0)
    return bool(plateau[(mask > 0) & (mask < mask.max())].mean() > _LEAST_PLATEAU)


def like_the_maps(given: Image, scan: Scan, findings: Findings) -> np.ndarray:
    """The image's values. A NIfTI file that holds the maps' voxels in another order is turned."""
    image, affine = given_array(given), scan.geometry.affine
    if not isinstance(given, str | PathLike) or ".nii" not in Path(given).suffixes:
        return image
    header = read_header(Path(given))
    if affine is None or not header.space or image.size != np.prod(header.grid):
        return image
    turned, distance = in_voxel_order(image, header, affine)
    # Tools disagree by up to a voxel on where the centre of an even matrix lies.
    if distance < 1.5:
        return turned
    findings.warn(
        "labels-elsewhere",
        f"the header of {Path(given).name} puts it elsewhere than the scan, and it was matched "
        "voxel by voxel",
        "check it in the report, or resample it to the maps of `recon`",
    )
    return image
