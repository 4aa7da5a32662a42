"""Trajectories in the units that files use, brought to cycles per voxel."""

import math

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.options import checked_matrix

UNITS = ("cycles/fov", "cycles/voxel", "radians/voxel")
_CHOICES = "--traj-units cycles/fov (±N/2), cycles/voxel (±0.5) or radians/voxel (±π)"
_ROUNDING = 1e-4


def in_cycles_per_voxel(
    points: np.ndarray, units: str | None, matrix: tuple[int, int] | None, findings: Findings
) -> tuple[np.ndarray, tuple[int, int]]:
    """Convert `(..., 2)` points; returns them as float32, and the image size."""
    if not np.isfinite(points).all():
        raise InputError("the trajectory has NaN or infinite values; export it again")
    reach = float(np.abs(points).max())
    if units not in UNITS:
        fault = "has no stated unit" if units is None else f"has the unknown unit {units!r}"
        raise InputError(f"the trajectory reaches ±{reach:.4g} and {fault}; give {_CHOICES}")
    if matrix is None:
        if units != "cycles/fov" or reach <= math.pi + _ROUNDING:
            raise InputError(
                f"a trajectory to ±{reach:.4g} {units} does not tell the image size; give --matrix"
            )
        matrix = (2 * math.ceil(reach - _ROUNDING),) * 2
    matrix = checked_matrix(matrix)
    period = {"cycles/fov": matrix, "cycles/voxel": 1, "radians/voxel": 2 * math.pi}[units]
    scaled = points / np.asarray(period)
    filled = 2 * float(np.abs(scaled).max())
    evidence = (
        f"read as {units}, the trajectory spans {filled:.0%} of the k-space of a "
        f"{matrix[0]}×{matrix[1]} image"
    )
    if not 0.2 < filled <= 1 + 2 * _ROUNDING:
        raise InputError(f"{evidence}; check --matrix and {_CHOICES}")
    if filled < 0.7:
        findings.warn("small-trajectory", evidence, f"check --matrix and {_CHOICES}")
    return scaled.astype(np.float32), matrix


def round_off(points: np.ndarray) -> float:
    """How far from their plane `(..., 2 or more)` points may lie through rounding alone."""
    return _ROUNDING * float(np.abs(points[..., :2]).max(initial=0))


def not_planar() -> InputError:
    return InputError(
        "the trajectory leaves the plane; only 2D trajectories and stacks of them can be mapped"
    )
