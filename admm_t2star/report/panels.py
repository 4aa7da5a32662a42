"""How each kind of output map is drawn: its colours, its window and its legend."""

from functools import partial
from typing import Any

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs, OutputMap
from admm_t2star.report.graphics import COOL, GREY, HEAT, SIGNED, Limits, Palette, after_black
from admm_t2star.report.navia import R2STAR, T2STAR
from admm_t2star.report.planes import Planes
from admm_t2star.report.scales import round_up
from admm_t2star.report.slider import Panel
from admm_t2star.voxelwise.tissue import typical_signal

_ENOUGH_VOXELS = 100_000
# Bright tissue has this share of the typical S0, within this share of the picture's side all round.
_BRIGHT, _THIN = 0.5, 0.025
# If less than this share of the tissue is like that, all of it sets the windows.
_FEWEST = 0.1
# A fraction of zero must stand out from the black of air.
_FRACTION = after_black(HEAT[1:])


class MapPanels:
    """The pictures of one run's maps.

    Attributes:
        tissue: The indices of enough tissue voxels for the percentiles of a map.
    """

    def __init__(self, maps: Maps, outputs: ModelOutputs) -> None:
        self._maps, self._rows = maps, [row for row in outputs.rows_of(maps) if row.title]
        self._shown = maps.tissue if maps.tissue is not None and maps.tissue.any() else maps.support
        step = max(int((np.count_nonzero(self._shown) / _ENOUGH_VOXELS) ** (1 / 3)), 1)
        self.tissue = tuple(step * at for at in np.nonzero(self._shown[::step, ::step, ::step]))
        self._bright = _bright_interior(maps, self._shown, self.tissue)

    def middle(self, axis: int) -> int:
        """The index of the plane through the middle of the tissue."""
        along = self.tissue[axis]
        return int(np.median(along)) if len(along) else self._shown.shape[axis] // 2

    def cut(self, planes: Planes) -> tuple[list[Panel], list[Panel]]:
        """The main pictures, which are any fraction, the rate and its uncertainty; and the rest."""
        main: list[Panel] = []
        others: list[Panel] = []
        for row in self._rows:
            if row.kind == "fraction":
                main.insert(0, self._panel(row, planes))
            elif row.kind != "mask" or (row.volume(self._maps) & self._shown).any():
                is_main = row.name in ("r2star", "uncertainty")
                (main if is_main else others).append(self._panel(row, planes))
        return main, others

    def _panel(self, row: OutputMap, planes: Planes) -> Panel:
        # A time is drawn from the rate, a plane at a time, which saves a volume of memory.
        volume = self._maps.r2star if row.kind == "time" else row.volume(self._maps)
        values, plain = volume[self._bright], partial(planes.cut, volume)

        def panel(limits: Limits, palette: Palette, legend: str, image: Any = plain) -> Panel:
            # Tissue never takes the lowest level of a scale from 0, which is black.
            lowest = np.float32(limits[1] / 255 if limits[0] == 0 else -np.inf)

            def in_tissue(index: int) -> np.ndarray:
                return image(index).clip(lowest) * planes.cut(self._shown, index)

            return Panel(row.title, in_tissue, limits, palette, legend)

        match row.kind:
            case "rate":
                return panel((0, _top(values, 85, 1.3)), R2STAR, row.units)
            case "time":
                limits = (0, _top(1e3 / values.clip(1), 80, 1.3))
                return panel(limits, T2STAR, "ms", lambda n: np.float32(1e3) / plain(n).clip(1))
            case "signal":
                limits = (0, _top(self._maps.s0[self.tissue], 98))
                return Panel(row.title, plain, limits, GREY, "units of the input")
            case "interval":
                legend = f"{row.units.replace('percent', '% points')}, half of a 90% interval"
                return panel((0, _top(values, 90, 1.3)), COOL, legend)
            case "residual":
                return panel((0, 0.2), HEAT, "fraction of the signal")
            case "fraction":
                return panel((0, 100), _FRACTION, "%")
            case "mask":
                return panel((0, 1), GREY, "white where so", lambda n: plain(n) + np.float32(0.25))
        reach, legend = _top(values, 98), row.units.replace("arbitrary", "in the model's unit")
        if row.kind == "field" or (values < -0.02 * reach).any():
            return panel((-reach, reach), SIGNED, legend)
        return panel((0, reach), HEAT, legend)


def _bright_interior(
    maps: Maps, shown: np.ndarray, tissue: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, ...]:
    """The voxels of `tissue` that set the windows. Skull, marrow and scalp are dark, or thin.

    Brightness is that of S0, as an organ with iron is dark even in the first echo.
    """
    level, shape = typical_signal(maps.s0[tissue]), shown.shape
    keep = maps.s0[tissue] > _BRIGHT * level
    for axis in np.argsort(shape, kind="stable")[1:]:
        reach = max(round(_THIN * shape[axis]), 1)
        for shift in (-reach, -reach // 2, reach // 2, reach):
            beside = list(tissue)
            beside[axis] = (tissue[axis] + shift).clip(0, shape[axis] - 1)
            keep &= shown[*beside] & (maps.s0[*beside] > _BRIGHT * level)
    return tuple(at[keep] for at in tissue) if keep.sum() > _FEWEST * len(keep) else tissue


def _top(values: np.ndarray, percentile: float, margin: float = 1) -> float:
    """A round upper end for a colour bar, from a percentile of the values' sizes."""
    return round_up(margin * float(np.percentile(np.abs(values), percentile) if len(values) else 0))
