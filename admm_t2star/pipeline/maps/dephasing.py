"""The step that takes dephasing across the voxels out of the gathered maps, or warns of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.dephasing import check_correction, check_dephasing
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs, with_volumes
from admm_t2star.fitting.dephasing import Profile, undo
from admm_t2star.fitting.field_gradient import REACH, plane_gradient
from admm_t2star.fitting.voxel_profile import POINT, Planes, choose_profiles
from admm_t2star.parallel.machine import torch_threads

# The planes that are examined hold up to this many voxels, and so many of those are judged.
_EXAMINED, _FEWEST_PLANES, _JUDGED = 2**18, 6, 5000
# The share by which the width of a voxel's profile may be off. That of a filter reaches over
# several voxels, across which the field is less linear.
_WIDTH_ERROR, _FILTER_ERROR = 0.1, 0.2
# An echo with less than this share left is near a null, at which its phase flips. The field's
# gradient then reads low, so any of the remaining decay may be dephasing too.
_LOST = 0.15
# Where the first echo has lost more than this factor, S0 is no longer extrapolated.
_MOST_GAIN = 4.0
# Without a word on the acquisition, voxels this much longer than wide are taken for 2D slices.
_THICK = 1.5


@dataclass(frozen=True)
class Voxels:
    """How the voxels of the maps were acquired.

    Attributes:
        axis: The axis across 2D slices. In a 3D scan, any.
        thickness: Of 2D slices, over their spacing; None for a 3D scan.
    """

    axis: int
    thickness: float | None

    @classmethod
    def of(
        cls, maps: Maps, acquisition: Mapping[str, Any], axis: int, is_3d: bool | None = None
    ) -> "Voxels":
        """From the BIDS keys of an acquisition whose slices were solved along `axis`."""
        sizes = np.array(maps.voxel_size or (1.0, 1.0, 1.0))
        is_thick = bool(sizes.max() > _THICK * np.median(sizes))
        if is_3d is None:
            is_3d = {"2D": False, "3D": True}.get(acquisition.get("MRAcquisitionType", ""))
            axis = int(sizes.argmax()) if is_thick else axis  # images may have been reoriented
        if not is_thick if is_3d is None else is_3d:
            return cls(axis, None)
        thickness = acquisition.get("SliceThickness") if maps.voxel_size else None
        return cls(axis, thickness / sizes[axis] if thickness else 1.0)


@torch.no_grad()
def treat_dephasing(
    maps: Maps, outputs: ModelOutputs, voxels: Voxels, correct: bool, findings: Findings
) -> Maps:
    """With `correct`, the maps without dephasing. Otherwise the same maps, and maybe a warning."""
    if "fieldmap" not in outputs.suffixes:
        if correct:
            findings.note("no-dephasing", f"{outputs.model} has no dephasing to correct")
        return maps
    stack = _Stack(maps, voxels.axis, in_plane=correct or voxels.thickness is None)
    if obstacle := stack.obstacle():
        if correct:
            findings.warn("dephasing-not-corrected", *obstacle)
        return maps
    with torch_threads(1):  # on single planes, further threads only wait for each other
        planes, times = stack.examined(), stack.echo_times
        profiles, widest = choose_profiles(planes, times, voxels.thickness, correct)
        if not correct and set(profiles) != {POINT}:
            rate, gradient = planes.rate[planes.tissue], planes.gradient[:, planes.tissue]
            every = len(rate) // _JUDGED + 1
            corrected = undo(rate[::every], gradient[:, ::every], profiles, times).rate
            check_dephasing(rate[::every].numpy(), corrected.numpy(), findings)
    return _corrected(stack, outputs, profiles, widest, findings) if correct else maps


class _Stack:
    """The maps as planes across one axis, which are worked on singly to spare memory."""

    def __init__(self, maps: Maps, axis: int, in_plane: bool) -> None:
        self.maps, self.axis, self._in_plane = maps, axis, in_plane
        self.echo_times = torch.tensor(maps.echo_times, dtype=torch.float32)
        self.tissue = self.planes(maps.support if maps.tissue is None else maps.tissue)
        self.filled = np.flatnonzero(self.tissue.any((1, 2)))

    def planes(self, volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(volume, self.axis, 0)

    def tensor(self, volume: np.ndarray, index: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(self.planes(volume)[index], np.float32))

    def obstacle(self) -> tuple[str, str] | None:
        """Why the field's gradient cannot be known, and the remedy."""
        start = "R2* was not corrected for dephasing, as"
        if self.maps.field_hz is None:
            return f"{start} magnitudes give no field map", "add the phase images"
        if not (np.diff(self.filled) == 1).any():
            return (
                f"{start} one slice does not show the field's gradient across it",
                "give the neighbouring slices too",
            )
        return None

    def gradient(self, index: int) -> tuple[Tensor, Tensor]:
        """`plane_gradient` of one plane."""
        assert self.maps.field_hz is not None
        wanted = np.arange(index - REACH, index + REACH + 1)
        near = wanted.clip(0, len(self.tissue) - 1)
        known = self.tissue[near] & (near == wanted)[:, None, None]
        if self.maps.ambiguous is not None:  # a swap is a step in the field
            known &= ~self.planes(self.maps.ambiguous)[near]
        field, period = self.tensor(self.maps.field_hz, near), 1 / self.echo_times.diff().min()
        return plane_gradient(field, torch.tensor(known), float(period), self._in_plane)

    def examined(self) -> Planes:
        """Planes that are spread evenly through the tissue."""
        count = min(_EXAMINED // self.tissue[0].size, len(self.filled) // 4)
        count = min(max(count, _FEWEST_PLANES), len(self.filled))
        chosen = self.filled[((np.arange(count) + 0.5) * len(self.filled) / count).astype(int)]
        return Planes(
            self.tensor(self.maps.r2star, chosen),
            self.tensor(self.maps.residual, chosen),
            torch.tensor(self.tissue[chosen]).contiguous(),
            torch.stack([self.gradient(index)[0] for index in chosen.tolist()], 1),
        )


def _corrected(
    stack: _Stack,
    outputs: ModelOutputs,
    profiles: list[Profile],
    widest: list[Profile],
    findings: Findings,
) -> Maps:
    maps, times, judged = stack.maps, stack.echo_times, []
    signals = [row for row in outputs.rows_of(maps) if row.kind == "signal"]
    volumes = {row.name: row.volume(maps).copy() for row in signals}
    volumes["r2star"] = maps.r2star.copy()
    if maps.uncertainty is not None:
        volumes["uncertainty"] = maps.uncertainty.copy()
    every = np.count_nonzero(stack.tissue) // _EXAMINED + 1
    errors = [_FILTER_ERROR if each.shape == "Tukey" else _WIDTH_ERROR for each in profiles]
    for index in stack.filled.tolist():
        inside = stack.tissue[index]
        gradient, error = (x[:, torch.tensor(inside)] for x in stack.gradient(index))
        fitted = stack.tensor(maps.r2star, (index, inside))
        found = undo(fitted, gradient, profiles, times)
        # The correction under a gradient that is too gentle by its error is the one to compare
        # with, as a steeper one may be cut off at a rate of zero.
        gentler = ((1 - torch.tensor(errors)[:, None]) * gradient.abs() - error).clamp(min=0)
        doubt = (undo(fitted, gentler, profiles, times).rate - found.rate).abs()
        if widest != profiles:
            doubt += (undo(fitted, gradient, widest, times).rate - found.rate).abs()
        doubt = torch.where(found.left > _LOST, doubt, doubt.maximum(found.rate))
        # No tissue is without decay, so there the correction has failed.
        doubt = torch.where(found.rate > 0, doubt, doubt.maximum(fitted))
        stack.planes(volumes["r2star"])[index, inside] = found.rate.numpy()
        for row in signals:
            gain = found.gain.clamp(max=_MOST_GAIN).numpy()
            stack.planes(volumes[row.name])[index, inside] *= gain
        if maps.uncertainty is not None:
            width = torch.hypot(
                stack.tensor(maps.uncertainty, (index, inside)) * found.noise, doubt
            )
            stack.planes(volumes["uncertainty"])[index, inside] = width.numpy()
        judged.append(torch.stack([fitted, found.rate, doubt])[:, ::every].clone())
    before, after, doubts = torch.cat(judged, 1).numpy()
    check_correction(before, after, doubts, findings)
    record = [str(profile) for profile in profiles[1:]]
    record.insert(stack.axis, str(profiles[0]))
    maps = replace(maps, provenance={**maps.provenance, "DephasingCorrection": record})
    return with_volumes(maps, volumes)
