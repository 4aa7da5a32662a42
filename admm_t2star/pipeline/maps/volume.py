"""Solved slices gathered into maps on the output grid."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from admm_t2star.checks.maps import Expectation, Plausibility
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.operators.fourier import fft2c, ifft2c, resize_centred
from admm_t2star.pipeline.maps.slice_result import PARAMETER, SliceResult
from admm_t2star.pipeline.maps.tissue import find_tissue

_IN_DATA_UNITS = ("s0", "echoes", "water", "fat")
_ONE_EXPONENTIAL = Expectation()
_NO_UNCERTAINTY = (
    "there is no uncertainty map, as this method or these weights cannot give an honest one; "
    "`admm-t2star evaluate` measures the error on a fully sampled scan"
)


class Volume:
    """Collects slices in any order. A slice that is added again replaces the earlier one.

    Args:
        slices: How many there are; those never added stay zero.
        matrix: Size of a solved slice.
        geometry: How slices become the output.
        echo_times: Seconds.
        scale: The factor that the data were divided by.
        undersampled: Whether the echoes were recovered from part of k-space.
        noise: That of one sample, after the division by `scale`.
        expectation: What the signal model lets the plausibility checks assume.
    """

    def __init__(
        self,
        slices: int,
        matrix: tuple[int, int],
        geometry: Geometry,
        echo_times: np.ndarray,
        scale: float,
        undersampled: bool = False,
        noise: float = 0.0,
        expectation: Expectation = _ONE_EXPONENTIAL,
    ) -> None:
        self._geometry, self._echo_times, self._scale = geometry, echo_times, scale
        self._noise = noise
        self._shape = (slices, *(geometry.cropped or geometry.interpolated or matrix))
        self._arrays: dict[str, np.ndarray] = {}
        self._notes: dict[int, SliceResult] = {}
        self._signal: dict[int, float] = {}
        self._has_uncertainty = True
        self._plausibility = Plausibility(echo_times, undersampled, expectation)
        self.failed: dict[int, str] = {}

    @property
    def results(self) -> Mapping[int, SliceResult]:
        """Those that were added, by index and without their images."""
        return self._notes

    def add(self, index: int, result: SliceResult, gain: np.ndarray | float = 1.0) -> None:
        """`gain` is the norm of the user's sensitivities, which the signal was divided by."""
        s0, r2star = result.images["s0"] * gain, result.images["r2star"]
        tissue = find_tissue({**result.images, "s0": s0}, self._echo_times, self._noise)
        self._signal[index] = float(
            np.sum(s0[tissue] * np.exp(-r2star[tissue] * self._echo_times[0]))
        )
        self._has_uncertainty &= "uncertainty" in result.images
        found = {**result.images, "tissue": tissue}
        images = {name: self._on_grid(name, image) for name, image in found.items()}
        for name, image in images.items():
            if name not in self._arrays:
                self._arrays[name] = np.zeros((*image.shape[:-2], *self._shape), image.dtype)
            factor = self._scale if name in _IN_DATA_UNITS else 1
            self._arrays[name][..., index, :, :] = image * images["support"] * factor
        self._notes[index] = replace(result, images={})
        self._plausibility.add(index, result)

    def maps(self, warnings: list[str], provenance: dict[str, Any]) -> Maps:
        if not self._arrays:
            index, reason = min(self.failed.items())
            raise InputError(f"no slice could be solved; slice {index}: {reason}")
        axes = self._geometry.axes
        arrays = {
            name: array.transpose(axes if array.ndim == 3 else (0, *(axis + 1 for axis in axes)))
            for name, array in self._arrays.items()
        }
        if not self._has_uncertainty:  # zeros in some slices would pass for certainty
            arrays.pop("uncertainty", None)
        further = [name for name in arrays if name.startswith(PARAMETER)]
        parameters = {name.removeprefix(PARAMETER): arrays.pop(name) for name in further}
        solved = sorted(self._notes)
        unconverged = [index for index in solved if self._notes[index].converged is False]
        typical = self._notes[(unconverged or solved)[len(unconverged or solved) // 2]]
        units = [1] + [self._scale] * (1 + len(self._echo_times))
        return Maps(
            **{"field_hz": None, **arrays},  # type: ignore[arg-type]
            parameters=parameters,
            echo_times=self._echo_times,
            affine=self._geometry.affine,
            voxel_size=self._geometry.voxel_size,
            converged=None if typical.converged is None else not unconverged,
            history=typical.history,
            decay_samples=np.multiply(typical.decays, units) if typical.decays else None,
            decay_fits={name: np.multiply(x, self._scale) for name, x in typical.fits.items()},
            failed_slices=dict(sorted(self.failed.items())),
            warnings=(*warnings, *self._warnings(unconverged)),
            notes=() if self._has_uncertainty else (_NO_UNCERTAINTY,),
            provenance={**provenance, "Misfit": self._misfit()},
        )

    def _misfit(self) -> float | None:
        """The mean over the slices that know theirs, weighted by their signal."""
        known = [i for i in sorted(self._notes) if math.isfinite(self._notes[i].misfit)]
        weights = [self._signal[index] for index in known]
        if not any(weights):
            return None
        return float(np.average([self._notes[index].misfit for index in known], weights=weights))

    def _warnings(self, unconverged: list[int]) -> list[str]:
        found = [
            f"slice {index} failed and is left empty: {reason}"
            for index, reason in sorted(self.failed.items())
        ]
        if unconverged:
            found.append(
                f"{len(unconverged)} slice(s) did not converge, the first being slice "
                f"{unconverged[0]}; raise --max-iterations"
            )
        return found + self._plausibility.warnings()

    def _on_grid(self, name: str, image: np.ndarray) -> np.ndarray:
        if self._geometry.interpolated is not None:
            image = _interpolated(name, image, self._geometry.interpolated)
        if self._geometry.cropped is not None:
            image = resize_centred(torch.tensor(image), self._geometry.cropped).numpy()
        return image


def _interpolated(name: str, image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Echoes by zero-filling; maps, which would ring, linearly; the field and masks by nearest."""
    from scipy.ndimage import map_coordinates  # slow to import

    sizes = list(zip(image.shape[-2:], shape, strict=True))
    if name == "echoes":
        gain = float(np.prod([new / old for old, new in sizes]) ** 0.5)
        return gain * ifft2c(resize_centred(fft2c(torch.tensor(image)), shape)).numpy()
    axes = [(np.arange(new) - new // 2) * old / new + old // 2 for old, new in sizes]
    order = 0 if image.dtype == bool or name == "field_hz" else 1
    return map_coordinates(image, np.meshgrid(*axes, indexing="ij"), order=order, mode="nearest")
