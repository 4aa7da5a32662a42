"""The fitted magnitudes of voxels between their echoes, from their maps."""

from collections.abc import Mapping

import numpy as np
import torch

from admm_t2star.data.outputs import PARAMETER
from admm_t2star.pipeline.maps.slice_result import curve_times
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.models.water_fat import WaterFatMapping


def fitted_magnitudes(
    mapping: SignalMapping, values: Mapping[str, np.ndarray], echo_times: np.ndarray
) -> np.ndarray:
    """`(time, voxel)`, from the `(voxel,)` values of a slice's images, at `curve_times`."""
    if isinstance(mapping, WaterFatMapping):
        times = curve_times(echo_times)
        fat = mapping.spectrum.signal(times, mapping.signal.frequency)[:, None]
        mixture = abs(1 + values["fat_fraction"] / 100 * (fat - 1))
        return np.asarray(values["s0"] * mixture * np.exp(-times[:, None] * values["r2star"]))
    names = ("s0", "r2star", *mapping.signal.free_parameters)
    found = {name: values.get(PARAMETER + name, values.get(name)) for name in names}
    voxels = {name: torch.tensor(x).view(1, 1, -1, 1) for name, x in found.items()}
    return np.transpose(mapping.curves(voxels, echo_times))
