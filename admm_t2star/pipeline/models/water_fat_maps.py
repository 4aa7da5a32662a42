"""The maps, warnings and records of water and fat, which `fit` and `recon` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.maps import Expectation
from admm_t2star.data.maps import Maps
from admm_t2star.pipeline.maps.slice_result import SliceResult, bright_tissue, decays_at, on_support
from admm_t2star.pipeline.models.mapping import curve_times, numbered
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.water_fat.maps import WaterFatMaps
from admm_t2star.water_fat.spectrum import FatSpectrum

# The separation has its own warning of a poor fit, and the echoes beat.
EXPECTATION = Expectation(model=None, falls=False)
# The half-width of the interval of log S0, beyond which S0 is not extrapolated.
_UNSURE_S0 = 0.7


@dataclass(frozen=True)
class WaterFatOptions:
    """The user's choices under `--signal water-fat`.

    Attributes:
        spectrum: That of fat.
        sign: That of precession, 1 or -1; by default the data decide.
    """

    spectrum: FatSpectrum = FatSpectrum()
    sign: int | None = None

    def signal(self, frequency: float) -> WaterFat:
        """The signal model at an imaging frequency in MHz."""
        peaks = self.spectrum
        return WaterFat(frequency=frequency, ppm=peaks.ppm, shares=peaks.shares, sign=self.sign)

    def describe(self, frequency: float | None = None) -> dict[str, Any]:
        """As JSON values, with the imaging `frequency` in MHz if it is given."""
        return {
            "SignalModel": "water-fat",
            **({} if frequency is None else {"ImagingFrequency": frequency}),
            "FatSpectrum": {"ppm": list(self.spectrum.ppm), "shares": list(self.spectrum.shares)},
            **({} if self.sign is None else {"PrecessionSign": self.sign}),
        }

    def describe_sign(self, sign: int, certain: bool) -> dict[str, Any]:
        """The sidecars' record of the sign of precession that was used."""
        source = "given" if self.sign else "data" if certain else "uncertain"
        return {"PrecessionSign": sign, "PrecessionSignSource": source}


def slice_solution(found: WaterFatMaps, echoes: Tensor, index: tuple[Any, ...]) -> Solution:
    """The plane at `index` of a separated volume. `echoes` are its own, `(1, echo, y, z)`."""

    def plane(volume: np.ndarray) -> Tensor:
        return torch.tensor(volume[index][None], dtype=torch.float32, device=echoes.device)

    names = ("fat_fraction", "fat_fraction_uncertainty", "ambiguous")
    parameters = {name: plane(getattr(found, name)) for name in names}
    return Solution(
        r2star=plane(found.r2star),
        s0=plane(found.water) + plane(found.fat),
        field_hz=plane(found.r2star) * 0 if found.field_hz is None else plane(found.field_hz),
        residual=plane(found.residual),
        echoes=echoes,
        parameters=parameters | {"fat_phase": plane(found.phases[1]) - plane(found.phases[0])},
        uncertainty=plane(found.r2star_uncertainty),
        converged=True,
    )


def with_water_and_fat(
    result: SliceResult,
    solution: Solution,
    gain: Tensor,
    echo_times: np.ndarray,
    spectrum: FatSpectrum,
    frequency: float,
) -> SliceResult:
    """A slice's result with the further maps and decay curves. See `Treatment.complete`."""
    names = {"fat_fraction", "fat_fraction_uncertainty", "ambiguous"} & solution.parameters.keys()
    images = on_support({name: solution.parameters[name][0] for name in sorted(names)}, gain)
    s0 = result.images["s0"]
    if "uncertainty" in result.images:
        # At the edge of a lung, extrapolating to TE = 0 would make the brightest voxels of all.
        brightest = on_support({"s0": solution.echoes[0].abs().amax(0) / gain}, gain)["s0"]
        unsure = result.images["uncertainty"] * echo_times[0] > _UNSURE_S0
        s0 = np.where(unsure, np.minimum(s0, brightest), s0)
    fat = s0 * images["fat_fraction"] / 100
    images |= {"s0": s0, "water": s0 - fat, "fat": fat}
    images["ambiguous"] = images["ambiguous"] > 0.5

    voxels = _from_lean_to_fatty(solution, gain)
    decays, times = decays_at(solution, gain, voxels), curve_times(echo_times)
    fractions, leads = (
        solution.parameters[name].flatten()[voxels].tolist()
        for name in ("fat_fraction", "fat_phase")
    )
    labels, curves = [], []
    for (r2star, level, *_), percent, lead in zip(decays, fractions, leads, strict=True):
        fat_signal = np.exp(1j * lead) * spectrum.signal(times, frequency)
        curve = level * abs(1 + percent / 100 * (fat_signal - 1)) * np.exp(-r2star * times)
        labels.append(f"{round(percent)}% fat, R2* = {r2star:.1f} /s")
        curves.append(curve.tolist())
    fits = numbered(labels, curves)
    return replace(result, images=result.images | images, decays=decays, fits=fits)


def with_messages(maps: Maps, warnings: Sequence[str], notes: Sequence[str]) -> Maps:
    """The maps, with these after their own."""
    return replace(maps, warnings=(*maps.warnings, *warnings), notes=(*maps.notes, *notes))


def _from_lean_to_fatty(solution: Solution, gain: Tensor) -> Tensor:
    """Flat indices of three voxels of tissue: a lean one, a fatty one, and one halfway between."""
    inside = bright_tissue(solution, gain).flatten().nonzero()[:, 0]
    if not len(inside):
        return inside
    fractions, order = solution.parameters["fat_fraction"].flatten()[inside].sort()
    lean, fatty = len(order) // 10, len(order) * 19 // 20
    between = int(torch.searchsorted(fractions, (fractions[lean] + fractions[fatty]) / 2))
    return inside[order[[lean, between, fatty]]]
