"""The further maps and decay curves of one slice of water and fat."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.fat import sample_tissue
from admm_t2star.fieldmap.odd_even import alternated
from admm_t2star.pipeline.maps.field import odd_even_details
from admm_t2star.pipeline.maps.slice_result import (
    SliceResult,
    bright_tissue,
    curve_times,
    on_support,
    with_curves,
)
from admm_t2star.solvers.problem import Solution
from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.noise import fraction_over_r2star
from admm_t2star.water_fat.maps import WaterFatMaps
from admm_t2star.water_fat.precession import sign_evidence
from admm_t2star.water_fat.spectrum import FatSpectrum

# The half-width of the interval of log S0, beyond which S0 is not extrapolated.
_UNSURE_S0 = 0.7
_SAMPLED = 150
_FURTHER = ("ambiguous", "fat_fraction", "fat_fraction_uncertainty")


def slice_solution(found: WaterFatMaps, echoes: Tensor, index: tuple[Any, ...]) -> Solution:
    """The plane at `index` of a separated volume. `echoes` are its own, `(1, echo, y, z)`."""

    def plane(volume: np.ndarray) -> Tensor:
        return torch.tensor(volume[index][None], dtype=torch.float32, device=echoes.device)

    parameters = {name: plane(getattr(found, name)) for name in _FURTHER}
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
    result: SliceResult, solution: Solution, gain: Tensor, model: EchoModel, spectrum: FatSpectrum
) -> SliceResult:
    """A slice's result with the further maps and decay curves, as in `SignalMapping.complete`."""
    found = {name: x[0] for name, x in solution.parameters.items() if name in _FURTHER}
    images = result.images | on_support(found, gain)
    if (width := images.get("uncertainty")) is not None:
        # At the edge of a lung, extrapolating to TE = 0 would make the brightest voxels of all.
        brightest = on_support({"s0": solution.echoes[0].abs().amax(0) / gain}, gain)["s0"]
        unsure = width * model.times[0] > _UNSURE_S0
        images["s0"] = np.where(unsure, np.minimum(images["s0"], brightest), images["s0"])
        if "fat_fraction_uncertainty" not in images:
            ratio = fraction_over_r2star(model, images["fat_fraction"], images["r2star"])
            images["fat_fraction_uncertainty"] = np.minimum(ratio * width, 100)
    fat = images["s0"] * images["fat_fraction"] / 100
    images |= {"water": images["s0"] - fat, "fat": fat, "ambiguous": images["ambiguous"] > 0.5}

    voxels, times = _from_lean_to_fatty(solution, gain), curve_times(model.times)
    maps = (solution.r2star, solution.s0 / gain, found["fat_fraction"])
    sampled = (x.flatten()[voxels].tolist() for x in (*maps, solution.parameters["fat_phase"]))
    labels, curves = [], []
    for r2star, level, percent, lead in zip(*sampled, strict=True):
        fat_signal = np.exp(1j * lead) * spectrum.signal(times, model.frequency)
        curve = level * abs(1 + percent / 100 * (fat_signal - 1)) * np.exp(-r2star * times)
        labels.append(f"{round(percent)}% fat, R2* = {r2star:.1f} /s")
        curves.append(curve.tolist())
    return with_curves(replace(result, images=images), solution, gain, voxels, labels, curves)


def with_precession(
    result: SliceResult, solution: Solution, gain: Tensor, model: EchoModel
) -> SliceResult:
    """With what the volume needs of a slice: its sign, its errors of phase and a few voxels."""
    sign = int(solution.parameters["sign"].flatten()[0])
    theta, first_echo = (
        solution.parameters[name][0].numpy(force=True)
        for name in ("odd_even_phase", "first_echo_phase")
    )
    echoes = solution.echoes[0].numpy(force=True)
    sample = sample_tissue(echoes, _SAMPLED)
    parts = (sample.echoes.real, sample.echoes.imag, sample.inner, sample.weight)
    echoes = alternated(echoes.conj() if sign < 0 else echoes, -theta)
    echoes[0] *= phasor(-first_echo)
    details = {
        "tissue_sample": [part.tolist() for part in parts],
        "first_echo_phase": bool(first_echo.any()),
        "sign": sign,
        "sign_evidence": sign * sign_evidence(echoes[..., None], model),
        **odd_even_details(theta, bright_tissue(solution, gain).numpy(force=True)),
    }
    return replace(result, details=details)


def _from_lean_to_fatty(solution: Solution, gain: Tensor) -> Tensor:
    """Flat indices of three voxels of tissue: a lean one, a fatty one, and one halfway between."""
    inside = bright_tissue(solution, gain).flatten().nonzero()[:, 0]
    if not len(inside):
        return inside
    fractions, order = solution.parameters["fat_fraction"].flatten()[inside].sort()
    lean, fatty = len(order) // 10, len(order) * 19 // 20
    between = int(torch.searchsorted(fractions, (fractions[lean] + fractions[fatty]) / 2))
    return inside[order[[lean, between, fatty]]]
