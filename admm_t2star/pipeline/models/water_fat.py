"""The steps around a solver whose signal model is water and fat."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from admm_t2star.checks import water_fat as messages
from admm_t2star.checks.maps import Expectation
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.fieldmap.odd_even import alternated
from admm_t2star.pipeline.maps.field import odd_even_findings
from admm_t2star.pipeline.maps.slice_result import SliceResult, bright_tissue
from admm_t2star.pipeline.models.mapping import Agreement, Treatment
from admm_t2star.pipeline.models.water_fat_maps import (
    EXPECTATION,
    WaterFatOptions,
    slice_solution,
    with_messages,
    with_water_and_fat,
)
from admm_t2star.pipeline.models.water_fat_slices import (
    WaterFatAgreement,
    volume_evidence,
    volume_sign,
)
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.noise import fraction_over_r2star
from admm_t2star.water_fat.conditioning import check_echo_times
from admm_t2star.water_fat.precession import CERTAIN, sign_evidence
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model


def spectrum_of(signal: WaterFat) -> FatSpectrum:
    """The peaks of fat in a signal model."""
    if signal.ppm is None or signal.shares is None:
        return FatSpectrum()
    return FatSpectrum(tuple(signal.ppm), tuple(signal.shares))


@dataclass(frozen=True)
class WaterFatTreatment(Treatment):
    """Slices are solved one by one, and then made to agree.

    Attributes:
        guide: `(y, z)` Hz, a field that `signal` stays near; NaN where there is none.
    """

    signal: WaterFat
    guide: np.ndarray | None = None

    @property
    def expectation(self) -> Expectation:
        return EXPECTATION

    @property
    def options(self) -> WaterFatOptions:
        """The signal model's spectrum, and its sign of precession if that is fixed."""
        return WaterFatOptions(spectrum_of(self.signal), self.signal.sign)

    def model(self, echo_times: ArrayLike) -> EchoModel:
        """The signal model at `(echo,)` times in seconds."""
        return water_fat_model(echo_times, self.signal.frequency, self.options.spectrum)

    def held_to(self, sign: int, guide: np.ndarray | None) -> "WaterFatTreatment":
        """A copy with a fixed sign of precession, and with a `guide` if there is one."""
        signal = copy.copy(self.signal) if guide is None else self.signal.guided(guide)
        signal.sign = sign
        return WaterFatTreatment(signal, guide)

    def describe(self) -> dict[str, Any]:
        subclass = {} if type(self.signal) is WaterFat else super().describe()
        return self.options.describe(round(self.signal.frequency, 6)) | subclass

    def check(self, scan: Scan) -> None:
        assert scan.echo_times is not None
        check_echo_times(self.model(scan.echo_times))

    def reference(self, problem: Problem) -> Solution:
        """The least-squares echoes, separated as `fit` would."""
        from admm_t2star.water_fat.volume import separate  # SciPy is slow to import

        echoes = solve_reference(problem).echoes
        model = self.model(problem.echo_times.numpy(force=True))
        guide = None if self.guide is None else self.guide[..., None]
        volume = echoes[0].numpy(force=True)[..., None]
        found = separate(volume, model, sign=self.signal.sign, guide=guide)
        solution = slice_solution(found, echoes, np.s_[:, :, 0])
        assert found.precession is not None
        odd_even, flat = found.precession.odd_even, torch.zeros_like(solution.r2star)
        theta = flat.new_tensor(odd_even.radians(volume.shape[1:])[..., 0] if odd_even else 0)
        planes = {"sign": flat + found.precession.sign, "odd_even_phase": flat + theta}
        return replace(solution, parameters=solution.parameters | planes)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        model, spectrum = self.model(echo_times), self.options.spectrum
        result = with_water_and_fat(result, solution, gain, echo_times, spectrum, model.frequency)
        images = dict(result.images)
        if "uncertainty" in images and "fat_fraction_uncertainty" not in images:
            ratio = fraction_over_r2star(model, images["fat_fraction"], images["r2star"])
            images["fat_fraction_uncertainty"] = np.minimum(ratio * images["uncertainty"], 100)

        sign = int(solution.parameters["sign"].flatten()[0])
        theta = solution.parameters["odd_even_phase"][0].numpy(force=True)
        echoes = solution.echoes[0].numpy(force=True)
        echoes = alternated(echoes.conj() if sign < 0 else echoes, -theta)
        findings = {
            "sign": sign,
            "sign_evidence": sign * sign_evidence(echoes[..., None], model),
            **odd_even_findings(theta, bright_tissue(solution, gain).numpy(force=True)),
        }
        return replace(result, images=images, findings=findings)

    def agreement(self, slices: int, echo_times: np.ndarray) -> Agreement:
        return WaterFatAgreement(self.model(echo_times), slices, self.signal.sign, self.held_to)

    def finish(self, maps: Maps, slices: Mapping[int, SliceResult], axis: int) -> Maps:
        sign, certain = volume_sign(slices, self.signal.sign)
        maps = super().finish(maps, slices, axis)
        judged = (maps.s0, maps.fat_fraction, maps.residual, maps.ambiguous)
        in_tissue = (np.asarray(volume)[maps.tissue] for volume in judged)
        warnings = messages.tissue_warnings(*in_tissue, doubtful_sign=None if certain else sign)
        if self.signal.sign and sign * volume_evidence(slices) < -CERTAIN:
            warnings += (messages.contradicted_sign_warning(sign),)
        notes = [messages.NOT_PROTON_DENSITY]
        notes += [] if certain else [messages.uncertain_sign_note(sign)]
        if len(maps.echo_times) == 3 and messages.ODD_EVEN_REMOVED in maps.notes:
            warnings += (messages.THREE_BIPOLAR_ECHOES,)
        elif len(maps.echo_times) == 3:
            notes.append(messages.THREE_ECHOES)
        provenance = maps.provenance | self.options.describe_sign(sign, certain)
        return with_messages(replace(maps, provenance=provenance), warnings, notes)
