"""The field map made fit for QSM and shimming: without wraps, or a bipolar readout's phase."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from admm_t2star.checks.water_fat import ODD_EVEN_REMOVED
from admm_t2star.data.maps import Maps
from admm_t2star.fieldmap.field_check import may_alternate, may_wrap, patch_indices
from admm_t2star.fieldmap.field_map import field_without
from admm_t2star.fieldmap.odd_even import OddEvenPhase, find_odd_even_phase
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.voxelwise.model import EchoModel

_DOUBLED = "doubled_odd_even_phase"


def remapped_field(
    field_hz: np.ndarray,
    tissue: np.ndarray,
    echoes_at: Callable[[Any], np.ndarray],
    echo_times: np.ndarray,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> tuple[np.ndarray, OddEvenPhase | None]:
    """A voxelwise field, mapped again from the echoes if whole periods cannot mend it.

    That is so under an odd-even phase, and for wraps under uneven echo spacing.

    Args:
        field_hz: `(x, y, z)` Hz.
        tissue: Bool of that shape.
        echoes_at: From an index into that shape to the complex echoes `(echo, ...)` there.
        echo_times: `(echo,)` seconds.
        voxel_size: Along x, y and z. Only the ratios matter.

    Returns:
        The field, and any odd-even phase that was removed.
    """
    model, patches = EchoModel.one_exponential(echo_times), patch_indices(tissue)
    alternates = may_alternate(echoes_at(patches), field_hz[patches], model.times)
    wraps = not model.period and may_wrap(field_hz, tissue, 1 / np.diff(model.times).min())
    if not (alternates or wraps):
        return field_hz, None
    echoes = echoes_at(())
    odd_even = find_odd_even_phase(echoes, model)
    if not (wraps or odd_even):
        return field_hz, None
    return field_without(odd_even, echoes, model, voxel_size).field_hz, odd_even


def odd_even_findings(theta: np.ndarray | None, tissue: np.ndarray) -> dict[str, float]:
    """For `SliceResult.findings`, from any odd-even phase `(y, z)` in radians that was removed."""
    if theta is None or not theta.any():
        return {}
    return {_DOUBLED: float(np.angle(np.exp(2j * theta[tissue]).sum()))}


def half_periods(slices: Mapping[int, SliceResult], count: int, period: float | None) -> np.ndarray:
    """The Hz `(count,)` to add to each slice's field, so that the odd-even phase is continuous.

    Under even spacing, a quarter turn of that phase equals half a `period` of the field, and each
    slice has made that choice by itself. That of the middle slice stands, as the phase is least
    there.
    """
    shifts, order = np.zeros(count, np.float32), np.array(sorted(slices))
    if period:
        doubled = [slices[index].findings.get(_DOUBLED, 0.0) for index in order.tolist()]
        flipped = np.r_[0, np.cumsum(np.cos(np.diff(doubled)) < 0)] % 2
        shifts[order] = period / 2 * (flipped != flipped[abs(order - count // 2).argmin()])
    return shifts


def with_joined_field(maps: Maps, slices: Mapping[int, SliceResult], axis: int) -> Maps:
    """The maps, with the fields of the `slices` along `axis` made into one without wraps."""
    period = EchoModel.one_exponential(maps.echo_times).period
    shifts = half_periods(slices, maps.support.shape[axis], period)
    if maps.field_hz is not None and shifts.any():
        field = maps.field_hz + np.moveaxis(shifts[:, None, None], 0, axis)
        maps = replace(maps, field_hz=field * maps.support)
    removed = any(_DOUBLED in result.findings for result in slices.values())
    return with_odd_even_note(with_unwrapped_field(maps), removed)


def with_unwrapped_field(maps: Maps) -> Maps:
    """The maps, with a field that is continuous through the volume.

    Under uneven echo spacing the field has no period, and is kept as it is.
    """
    period, field = EchoModel.one_exponential(maps.echo_times).period, maps.field_hz
    if field is None or maps.tissue is None or not period:
        return maps
    if not may_wrap(field, maps.tissue, period):
        return maps
    weight = maps.s0 * np.exp(-np.float32(maps.echo_times[0]) * maps.r2star) * maps.tissue
    field = unwrap_field(field, weight, period, maps.voxel_size or (1.0, 1.0, 1.0))
    return replace(maps, field_hz=field * maps.support)


def with_odd_even_note(maps: Maps, removed: bool) -> Maps:
    """The maps, with a record of whether an odd-even phase was `removed`."""
    if not removed:
        return maps
    provenance = {**maps.provenance, "OddEvenPhaseRemoved": True}
    return replace(maps, notes=(*maps.notes, ODD_EVEN_REMOVED), provenance=provenance)
