"""The field map made fit for QSM and shimming: without wraps, or a bipolar readout's phase."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.fieldmap.field_map import field_without, may_alternate, may_wrap, patch_indices
from admm_t2star.fieldmap.odd_even import OddEvenPhase, find_odd_even_phase
from admm_t2star.fieldmap.unwrapping import unwrap_field
from admm_t2star.pipeline.maps.slice_result import SliceResult, bright_tissue
from admm_t2star.solvers.problem import Solution
from admm_t2star.voxelwise.model import EchoModel

_DOUBLED = "doubled_odd_even_phase"


def _remapped_field(
    field_hz: np.ndarray,
    tissue: np.ndarray,
    echoes_at: Callable[[Any], np.ndarray],
    echo_times: np.ndarray,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> tuple[np.ndarray, OddEvenPhase | None]:
    """A voxelwise field, mapped again from the echoes if whole periods cannot mend it.

    Whole periods cannot mend an odd-even phase, nor wraps under uneven echo spacing.

    Args:
        field_hz: `(x, y, z)` Hz.
        tissue: Bool of that shape.
        echoes_at: From an index into that shape to the complex echoes `(echo, ...)` there.
        echo_times: `(echo,)` seconds.
        voxel_size: The size of a voxel along x, y and z. Only the ratios matter.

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
    return field_without(odd_even, echoes, model, voxel_size), odd_even


def with_slice_field(
    result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
) -> SliceResult:
    """A slice whose field is the slope of its echoes' phase, with any odd-even phase removed."""
    echoes = solution.echoes[0].numpy(force=True)[..., None]
    tissue = bright_tissue(solution, gain).numpy(force=True)[..., None]
    field = result.images["field_hz"][..., None]
    field, odd_even = _remapped_field(field, tissue, lambda index: echoes[:, *index], echo_times)
    details = odd_even_details(odd_even.radians(field.shape) if odd_even else None, tissue)
    images = result.images | {"field_hz": field[..., 0] * result.images["support"]}
    return replace(result, images=images, details=result.details | details)


def odd_even_details(theta: np.ndarray | None, tissue: np.ndarray) -> dict[str, float]:
    """For `SliceResult.details`, from any odd-even phase `(y, z)` in radians that was removed."""
    if theta is None or not theta.any():
        return {}
    return {_DOUBLED: float(np.angle(np.exp(2j * theta[tissue]).sum()))}


def half_periods(slices: Mapping[int, SliceResult], count: int, period: float | None) -> np.ndarray:
    """The Hz `(count,)` to add to each slice's field, so that the odd-even phase is continuous.

    Under even spacing, a quarter turn of that phase equals half a `period` of the field, and each
    slice has made that choice by itself. The middle slice's choice stands, as the phase is least
    there.
    """
    shifts, order = np.zeros(count, np.float32), np.array(sorted(slices))
    if period:
        doubled = [slices[index].details.get(_DOUBLED, 0.0) for index in order.tolist()]
        flipped = np.r_[0, np.cumsum(np.cos(np.diff(doubled)) < 0)] % 2
        shifts[order] = period / 2 * (flipped != flipped[abs(order - count // 2).argmin()])
    return shifts


def with_joined_field(
    maps: Maps, slices: Mapping[int, SliceResult], axis: int, findings: Findings
) -> Maps:
    """The maps, with the fields of the `slices` along `axis` made into one without wraps."""
    period = EchoModel.one_exponential(maps.echo_times).period
    shifts = half_periods(slices, maps.support.shape[axis], period)
    if maps.field_hz is not None and shifts.any():
        field = maps.field_hz + np.moveaxis(shifts[:, None, None], 0, axis)
        maps = replace(maps, field_hz=field * maps.support)
    if any(_DOUBLED in result.details for result in slices.values()):
        maps = with_odd_even_record(maps, findings)
    return _unwrapped(maps)


def with_field_of_images(
    maps: Maps,
    echoes_at: Callable[[Any], np.ndarray],
    voxel_size: Sequence[float],
    findings: Findings,
) -> Maps:
    """`with_slice_field` and `with_joined_field` in one, when the whole volume's echoes are there.

    `echoes_at` gives the complex echoes `(echo, ...)` at an index into the maps.
    """
    if maps.field_hz is None or maps.tissue is None:
        return maps
    times = maps.echo_times
    field, odd_even = _remapped_field(maps.field_hz, maps.tissue, echoes_at, times, voxel_size)
    if field is maps.field_hz:
        return _unwrapped(maps)
    maps = replace(maps, field_hz=field * maps.support)
    return with_odd_even_record(maps, findings) if odd_even else maps


def with_odd_even_record(maps: Maps, findings: Findings) -> Maps:
    """Notes that an odd-even phase was removed, and records it for the sidecars."""
    evidence = "odd and even echoes differ in phase, as if bipolar, and that was removed"
    findings.note("odd-even-phase", evidence)
    return replace(maps, provenance={**maps.provenance, "OddEvenPhaseRemoved": True})


def _unwrapped(maps: Maps) -> Maps:
    """With a field that is continuous through the volume. Uneven echoes give it no period."""
    period, field = EchoModel.one_exponential(maps.echo_times).period, maps.field_hz
    if field is None or maps.tissue is None or not period:
        return maps
    if not may_wrap(field, maps.tissue, period):
        return maps
    weight = maps.s0 * np.exp(-np.float32(maps.echo_times[0]) * maps.r2star) * maps.tissue
    field = unwrap_field(field, weight, period, maps.voxel_size or (1.0, 1.0, 1.0))
    return replace(maps, field_hz=field * maps.support)
