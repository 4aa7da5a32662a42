"""The field map made fit for QSM and shimming: without wraps, or a bipolar readout's phase."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.separation.field_check import may_wrap, misses_phase, patch_indices
from admm_t2star.separation.field_map import field_without
from admm_t2star.separation.messages import ODD_EVEN_REMOVED
from admm_t2star.separation.model import EchoModel
from admm_t2star.separation.odd_even import find_odd_even_phase
from admm_t2star.separation.unwrapping import align_slices, unwrap_field


def remapped_field(
    field_hz: np.ndarray,
    tissue: np.ndarray,
    echoes_at: Callable[[Any], np.ndarray],
    echo_times: np.ndarray,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> tuple[np.ndarray, bool]:
    """A voxelwise field, mapped again from the echoes if whole periods cannot mend it.

    That is so under an odd-even phase, and for wraps under uneven echo spacing.

    Args:
        field_hz: `(x, y, z)` Hz.
        tissue: Bool of that shape.
        echoes_at: From an index into that shape to the complex echoes `(echo, ...)` there.
        echo_times: `(echo,)` seconds.
        voxel_size: Along x, y and z. Only the ratios matter.

    Returns:
        The field, and whether an odd-even phase was removed.
    """
    model, patches = EchoModel.one_exponential(echo_times), patch_indices(tissue)
    strays = misses_phase(echoes_at(patches), field_hz[patches], model.times)
    wraps = not model.period and may_wrap(field_hz, tissue, 1 / np.diff(model.times).min())
    if not (strays or wraps):
        return field_hz, False
    echoes = echoes_at(())
    odd_even = find_odd_even_phase(echoes, model) if strays else None
    if model.period and not odd_even:
        return field_hz, False
    return field_without(odd_even, echoes, model, voxel_size).field_hz, odd_even is not None


def with_unwrapped_field(maps: Maps, odd_even_axis: int | None = None) -> Maps:
    """The maps, with a field that is continuous through the volume.

    Args:
        maps: Of three dimensions. Under uneven echo spacing the field has no period, and is kept.
        odd_even_axis: The axis of the slices, if each had its own odd-even phase removed.
    """
    period, field = EchoModel.one_exponential(maps.echo_times).period, maps.field_hz
    if field is None or maps.tissue is None or not period:
        return maps
    if odd_even_axis is None and not may_wrap(field, maps.tissue, period):
        return maps
    weight = maps.s0 * np.exp(-np.float32(maps.echo_times[0]) * maps.r2star) * maps.tissue
    if odd_even_axis is not None and field.shape[odd_even_axis] > 1:
        field = align_slices(field, weight, period, odd_even_axis)
    field = unwrap_field(field, weight, period, maps.voxel_size or (1.0, 1.0, 1.0))
    return replace(maps, field_hz=field * maps.support)


def with_odd_even_note(maps: Maps, removed: bool) -> Maps:
    """The maps, with a record of whether an odd-even phase was `removed`."""
    if not removed:
        return maps
    provenance = {**maps.provenance, "OddEvenPhaseRemoved": True}
    return replace(maps, notes=(*maps.notes, ODD_EVEN_REMOVED), provenance=provenance)
