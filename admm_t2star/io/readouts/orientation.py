"""Where the voxels of a scanner file lie in the patient."""

from collections.abc import Sequence

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Geometry
from admm_t2star.io.formats.raw_file import RawFile, View

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_TOLERANCE = 1e-2


def scanner_geometry(
    raw: RawFile,
    image: np.ndarray,
    views: Sequence[View],
    matrix: tuple[int, int],
    findings: Findings,
    *,
    readout_is_stack: bool = False,
) -> Geometry:
    """The geometry of a volume that is written as (read, phase, slice).

    `views` has one entry for each of these axes, or two if the slices are separate 2D scans.
    """
    first = image[np.unique(image["slice"], return_index=True)[1]]
    positions, directions = first["position"].astype(float), first["directions"].astype(float)
    thickness = views[2].spacing if len(views) == 3 else raw.space.recon_fov[2]
    steps = directions[0] * [[views[0].spacing], [views[1].spacing], [thickness]]
    known = np.allclose(directions[0] @ directions[0].T, np.eye(3), atol=_TOLERANCE)
    known &= raw.space.in_millimetres and not raw.placeholder_header
    if known and len(first) > 1:
        gaps = np.diff(positions, axis=0)
        steps[2] = gaps.mean(0)
        is_even = np.allclose(gaps, steps[2], atol=_TOLERANCE)
        is_parallel = np.allclose(directions, directions[0], atol=_TOLERANCE / 10)
        known = is_even and is_parallel and steps[2] @ directions[0, 2] > _TOLERANCE
        if known:
            thickness = float(np.linalg.norm(steps[2]))
        else:
            found = "the slices are not parallel and evenly spaced"
            findings.warn("irregular-slices", f"{found}, so the maps carry no orientation")
    affine = None
    if known and np.isfinite(positions).all():
        centre = [view.kept // 2 for view in views] + [0] * (3 - len(views))
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = steps.T, positions[0] - centre @ steps
        affine = _LPS_TO_RAS @ affine
    y, z = views[1:] if readout_is_stack else views[:2]
    interpolated, cropped = (y.interpolated, z.interpolated), (y.kept, z.kept)
    voxel_size = (views[0].spacing, views[1].spacing, thickness)
    return Geometry(
        interpolated=None if interpolated == matrix else interpolated,
        cropped=None if cropped == interpolated else cropped,
        axes=(0, 1, 2) if readout_is_stack else (1, 2, 0),
        affine=affine,
        voxel_size=voxel_size if raw.space.in_millimetres else None,
    )
