"""Solved slices gathered into maps on the output grid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from admm_t2star.checks.maps import Check, Tissue, check_maps
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import GROUPS, ModelOutputs, kind_of, split_name
from admm_t2star.data.scan import Geometry
from admm_t2star.errors import InputError
from admm_t2star.operators.fourier import fft2c, ifft2c, resize_centred
from admm_t2star.pipeline.maps.slice_result import LINE_MISFIT, SliceResult
from admm_t2star.pipeline.maps.tissue import find_tissue


class Volume:
    """Collects slices in any order. A slice that is added again replaces the earlier one.

    Args:
        shape: `(slice, y, z)` of the solved slices; those never added stay zero.
        geometry: How slices become the output.
        echo_times: Seconds.
        scale: The factor that the data were divided by.
        noise: The noise of one sample, after that division.
        outputs: Names the signal model in warnings.
        checks: The checks of the slices that hold under that model.
        undersampled: Whether the echoes were recovered from part of k-space.

    Attributes:
        failed: The reason, by index, for each slice that could not be solved.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        geometry: Geometry,
        echo_times: np.ndarray,
        scale: float,
        noise: float,
        outputs: ModelOutputs,
        checks: tuple[Check, ...],
        undersampled: bool = False,
    ) -> None:
        self._geometry, self._echo_times, self._scale = geometry, echo_times, scale
        self._noise, self._checks = noise, checks
        self._shape = (shape[0], *(geometry.cropped or geometry.interpolated or shape[1:]))
        self._arrays: dict[str, np.ndarray] = {}
        self._results: dict[int, SliceResult] = {}
        self._signal: dict[int, float] = {}
        self._has_uncertainty = True
        self._tissue = Tissue(echo_times, undersampled, outputs, shape[0])
        self.failed: dict[int, str] = {}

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
            factor = self._scale if kind_of(name) == "signal" else 1
            self._arrays[name][..., index, :, :] = image * images["support"] * factor
        self._results[index] = replace(result, images={})
        misfits = result.unexplained, result.details.get(LINE_MISFIT, 0.0)
        self._tissue.add(index, found | {"s0": s0}, result.echo_levels, *misfits)

    def maps(self, provenance: dict[str, Any], findings: Findings) -> Maps:
        """The maps of all slices so far. The verdicts on those slices go to `findings`."""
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
        grouped: dict[str, Any] = {"field_hz": None}
        for name, array in arrays.items():
            prefix, key = split_name(name)
            (grouped.setdefault(GROUPS[prefix], {}) if prefix else grouped)[key] = array
        solved = sorted(self._results)
        unconverged = [index for index in solved if self._results[index].converged is False]
        typical = self._results[(unconverged or solved)[len(unconverged or solved) // 2]]
        units = [1] + [self._scale] * (1 + len(self._echo_times))
        self._tissue.noise = provenance.get("RelativeNoise", self._noise)
        self._judge(unconverged, findings)
        return Maps(
            **grouped,
            echo_times=self._echo_times,
            affine=self._geometry.affine,
            voxel_size=self._geometry.voxel_size,
            converged=None if typical.converged is None else not unconverged,
            history=typical.history,
            decay_samples=np.multiply(typical.decays, units) if typical.decays else None,
            decay_fits={name: np.multiply(x, self._scale) for name, x in typical.fits.items()},
            failed_slices=dict(sorted(self.failed.items())),
            provenance={**provenance, "Misfit": self._misfit()},
        )

    def _misfit(self) -> float | None:
        """The mean over the slices that know theirs, weighted by their signal."""
        known = [i for i in sorted(self._results) if math.isfinite(self._results[i].misfit)]
        weights = [self._signal[index] for index in known]
        if not any(weights):
            return None
        return float(np.average([self._results[index].misfit for index in known], weights=weights))

    def _judge(self, unconverged: list[int], findings: Findings) -> None:
        for index, reason in sorted(self.failed.items()):
            evidence = f"slice {index} failed and is left empty: {reason}"
            findings.warn("slice-failed", evidence, slices=[index])
        if unconverged:
            findings.warn(
                "not-converged",
                f"{len(unconverged)} slice(s) did not converge, the first being slice "
                f"{unconverged[0]}",
                "raise --max-iterations",
                unconverged,
            )
        check_maps(self._tissue, self._checks, findings)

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
    order = 0 if kind_of(name) in ("mask", "field") else 1
    return map_coordinates(image, np.meshgrid(*axes, indexing="ij"), order=order, mode="nearest")
