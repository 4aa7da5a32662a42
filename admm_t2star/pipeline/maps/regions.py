"""The mean decay of each labelled region and of its fit, gathered as the slices are solved."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from admm_t2star.data.maps import Maps, RegionDecay
from admm_t2star.data.scan import Geometry
from admm_t2star.pipeline.maps.slice_result import SliceResult

# The mean of so many voxels is as smooth as a chart can show.
_MOST_VOXELS = 400

# From the values `(voxel,)` of a slice's images and the echo times, to the fit `(point, voxel)`.
Magnitudes = Callable[[Mapping[str, np.ndarray], np.ndarray], np.ndarray]


def on_solved_grid(image: np.ndarray, geometry: Geometry, matrix: tuple[int, ...]) -> np.ndarray:
    """A mask or labels on the maps' grid, as `(slice, *matrix)` on the grid that is solved."""
    stack = image.transpose(np.argsort(geometry.axes))
    for axis, (size, fine) in enumerate(zip(matrix, geometry.interpolated or matrix, strict=True)):
        kept = stack.shape[axis + 1]
        index = np.round((np.arange(size) - size // 2) * fine / size).astype(int) + kept // 2
        inside = (index >= 0) & (index < kept)
        stack = stack.take(index, axis + 1, mode="clip") * np.expand_dims(inside, 1 - axis)
    return stack


class RegionVoxels:
    """Keeps the echoes and the maps of some voxels of each region, so that no volume need be kept.

    Args:
        labels: Integers on the grid of the maps, with 0 for no region; None for no regions.
        geometry: How the solved slices become that grid.
        matrix: The size of a solved slice.
        keep_echoes: Whether `taken_from` leaves a slice its echoes.
    """

    def __init__(
        self,
        labels: np.ndarray | None,
        geometry: Geometry,
        matrix: tuple[int, ...],
        keep_echoes: bool = False,
    ) -> None:
        self._keep_echoes = keep_echoes
        stack = np.zeros((1, 1, 1)) if labels is None else on_solved_grid(labels, geometry, matrix)
        marked, rng = np.flatnonzero(stack), np.random.default_rng(0)
        marked = marked[np.argsort(stack.flat[marked], kind="stable")]
        regions = np.split(marked, np.flatnonzero(np.diff(stack.flat[marked])) + 1)
        drawn = [rng.choice(each, min(len(each), _MOST_VOXELS), replace=False) for each in regions]
        self._at = np.unravel_index(np.concatenate(drawn), stack.shape)
        self._labels = stack[self._at]
        self._values: dict[str, np.ndarray] = {}
        self._known = np.zeros(len(self._labels), bool)

    def add(self, index: int, images: Mapping[str, np.ndarray]) -> None:
        """The images of a `SliceResult`. A slice that was stored without `echoes` is left out."""
        here = np.flatnonzero(self._at[0] == index)
        if not len(here) or "echoes" not in images:
            return
        for name, image in images.items():
            if name not in self._values:
                self._values[name] = np.zeros((*image.shape[:-2], len(self._known)), image.dtype)
            self._values[name][..., here] = image[..., self._at[1][here], self._at[2][here]]
        self._known[here] = self._values["support"][here]

    def taken_from(self, index: int, result: SliceResult) -> SliceResult:
        """Adds a slice, and returns it without any echoes that only the regions needed."""
        self.add(index, result.images)
        kept = {name: x for name, x in result.images.items() if name != "echoes"}
        return result if self._keep_echoes else replace(result, images=kept)

    def with_decays(self, maps: Maps, magnitudes: Magnitudes, scale: float) -> Maps:
        """The maps with their `region_decays`. The slices had been divided by `scale`."""
        decays, times = {}, maps.echo_times
        for label in np.unique(self._labels[self._known]).tolist():
            inside = self._known & (self._labels == label)
            values = {name: x[..., inside] for name, x in self._values.items()}
            means = (scale * x.mean(1) for x in (abs(values["echoes"]), magnitudes(values, times)))
            decays[label] = RegionDecay(*means)
        return replace(maps, region_decays=decays)
