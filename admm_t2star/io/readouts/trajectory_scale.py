"""A scanner file's trajectory, from the units of its encoded space to those of the image."""

import math

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.encoded_space import EncodedSpace, View
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions, checked_matrix
from admm_t2star.io.trajectory_units import in_cycles_per_voxel


def scaled_trajectory(
    raw: RawFile, points: np.ndarray, options: ReadOptions, findings: Findings
) -> tuple[np.ndarray, tuple[int, int], list[View]]:
    """Cycles per voxel of the solved image, its size, and the views of its two axes.

    That image has the wanted field of view at the acquired resolution.

    Args:
        points: `(echo, spoke, sample, 2)`, as stored.
    """
    space, reach = raw.space, np.abs(points).max((0, 1, 2))
    fov, wanted = np.array(space.recon_fov[:2]), space.recon_matrix[:2]
    encoded_fov, encoded = fov, np.array(wanted)
    if not raw.from_sequence:
        encoded_fov, encoded = _encoded_plane(space, points.shape, reach, findings)
    units = options.trajectory_units or raw.trajectory_units
    if units is None:
        units = _evident_units(float(reach.max()), float(encoded.max()), findings)
    if options.matrix is not None:  # the user's word replaces the header's
        matrix = wanted = checked_matrix(options.matrix)
    else:
        exact = encoded * fov / encoded_fov
        matrix = checked_matrix(np.ceil(exact - 0.01).tolist())
        if units != "cycles/fov":
            points = points * (exact / matrix)
        elif not 0.9 < (2 * reach / exact).max() <= 1.001:  # else it counts in the wanted view
            points = points * (fov / encoded_fov)
    trajectory, matrix = in_cycles_per_voxel(points, units, matrix, findings)
    sizes = checked_matrix(np.maximum(matrix, wanted).tolist())
    return (
        trajectory,
        matrix,
        [View(n, n, mm / n) for n, mm in zip(sizes, fov.tolist(), strict=True)],
    )


def _encoded_plane(
    space: EncodedSpace, shape: tuple[int, ...], reach: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """The field of view and the matrix that the two coordinates refer to.

    Converters describe radial and spiral scans as Cartesian ones: x is the oversampled readout,
    and y may count the spokes. Both coordinates then have the scale of one of the axes.
    """
    fov, matrix = np.array(space.fov[:2], float), np.array(space.matrix[:2], float)
    wanted_fov, wanted = np.array(space.recon_fov[:2]), np.array(space.recon_matrix[:2], float)
    voxel, wanted_voxel = fov / matrix, wanted_fov / wanted
    if not _alike(reach, 0.1) or not _alike(wanted_voxel):
        return fov, matrix
    if _alike(voxel):
        # The axes differ at most in oversampling. Only cycles/fov feel that, and reach alike.
        axis = int(np.abs(matrix / 2 - reach.max()).argmin())
        return fov[[axis, axis]], matrix[[axis, axis]]
    findings.warn(
        "trajectory-scale-guessed",
        "the trajectory is round but the encoded voxels are not square, so one size was taken for "
        "both axes",
        "check the size of the object, or give --matrix",
    )
    agrees = np.isclose(voxel, wanted_voxel, rtol=0.01)
    if not any(agrees) and (voxel[0] < wanted_voxel[0] / 2 and matrix[0] == shape[2]):
        return wanted_fov, wanted  # x counts the samples of a spiral
    axis = int(np.argmax(agrees))
    return fov[[axis, axis]], matrix[[axis, axis]]


def _evident_units(reach: float, size: float, findings: Findings) -> str | None:
    """The format has no unit, but a trajectory that ends at the edge in one of them shows it."""
    for units, edge in (
        ("cycles/voxel", 0.5),
        ("cycles/fov", size / 2),
        ("radians/voxel", math.pi),
    ):
        if 0.9 < reach / edge <= 1.0002:
            found = f"the trajectory ends at ±{edge:.3g} and was read as {units}"
            findings.warn("trajectory-units-guessed", found)
            return units
    return None


def _alike(pair: np.ndarray, tolerance: float = 0.01) -> bool:
    return math.isclose(pair[0], pair[1], rel_tol=tolerance)
