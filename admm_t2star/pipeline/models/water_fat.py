"""Water and fat with one R2*, from k-space or from images."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from admm_t2star.checks.fat import sample_tissue
from admm_t2star.checks.field_strength import SAMPLED, check_field_strength
from admm_t2star.checks.maps import GENERAL
from admm_t2star.checks.water_fat import check_iron, check_separation
from admm_t2star.data.field_strength import MHZ_PER_TESLA, imaging_frequency
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.water_fat_floor import estimate_floor, without_excess_floor
from admm_t2star.io.text.fat_spectrum import read_spectrum
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.pipeline.maps.field import with_odd_even_record
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.models import water_fat_slices as across
from admm_t2star.pipeline.models.images import ImageFit, ImageSlices
from admm_t2star.pipeline.models.mapping import SignalMapping, SolvedSlices
from admm_t2star.pipeline.models.water_fat_maps import (
    slice_solution,
    with_precession,
    with_water_and_fat,
)
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.solvers.weights import Weights
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.conditioning import MAIN_PEAK_PPM, check_echo_times, noise_amplification
from admm_t2star.water_fat.precession import Precession
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model

# A typical residual, over the norm of the echoes, below which their order is beyond doubt.
_GOOD_FIT = 0.1
# Scanners of one nominal field strength differ by less than this share.
_SAME_FIELD = 0.05
# Simulated echo spacing and first echo time in cycles of fat against water, and their noise gain.
_SPACING, _FIRST, _MOST_AMPLIFICATION = (0.25, 0.75), (0.3, 1.2), 2.0


@dataclass(frozen=True)
class WaterFatMapping(SignalMapping):
    """The fat fraction, and R2* that is corrected for fat.

    Attributes:
        awaits_frequency: Whether `signal` has yet to take the imaging frequency of a scan.
        guide: `(y, z)` Hz, a field that `signal` stays near; NaN where there is none.
    """

    awaits_frequency: bool = False
    guide: np.ndarray | None = None

    signal_class = WaterFat
    outputs = ModelOutputs(
        (*ModelOutputs.suffixes, "FFmap", "FFuncertainty", "water", "fat", "desc-ambiguous_mask"),
        "the fit of water and fat",
        "swaps of water and fat, and a wrong spectrum of fat",
    )
    checks = GENERAL  # the echoes beat, and `check_separation` judges the fit

    @classmethod
    def from_options(cls, **options: Any) -> Self:
        path: Path | None = options.get("fat_spectrum")
        peaks, sign = read_spectrum(path) if path else FatSpectrum(), options.get("precession_sign")
        celsius = options.get("temperature")
        signal = WaterFat(1.0, ppm=peaks.ppm, shares=peaks.shares, sign=sign, temperature=celsius)
        return cls(signal, True)

    def as_stored(self) -> Self:
        return self.from_options()  # the frequency, sign and temperature are the scan's

    def for_scan(
        self, scan: Scan | ImageSlices, stored: SignalModel | None, findings: Findings
    ) -> Self:
        if self.awaits_frequency:
            tuned = stored if isinstance(stored, WaterFat) else None
            ready = self._at_frequency(scan.frequency, tuned, findings)
        else:
            ready = self
            chosen_frequency(scan.frequency, self.signal.frequency / MHZ_PER_TESLA, findings)
        has_phase = isinstance(scan, Scan) or scan.images.phase is not None
        check_echo_times(ready.model(np.asarray(scan.echo_times)), has_phase)
        return ready

    def _at_frequency(
        self, frequency: float | None, tuned: WaterFat | None, findings: Findings
    ) -> Self:
        """A `tuned` model lends its frequency and its spectrum, where no other is stated."""
        if frequency is None and tuned is not None:
            frequency = tuned.frequency
            findings.warn(
                "field-strength-assumed",
                "the scan does not state its field strength, so that of the weights was used, "
                f"{frequency / MHZ_PER_TESLA:.3g} T",
                "give --field-strength to be sure",
            )
        own = _spectrum_of(self.signal)
        suits = tuned is not None and own in (FatSpectrum(), _spectrum_of(tuned))
        signal = copy.deepcopy(tuned if tuned and suits else self.signal)
        signal.frequency = round(imaging_frequency(frequency=frequency), 6)
        signal.sign, signal.temperature = self.signal.sign, self.signal.temperature
        return type(self)(signal)

    @property
    def spectrum(self) -> FatSpectrum:
        """The peaks of fat, as shifts from water at the scan's temperature."""
        return _spectrum_of(self.signal).at_temperature(self.signal.temperature)

    def model(self, echo_times: ArrayLike) -> EchoModel:
        """The signal model at `(echo,)` times in seconds."""
        return water_fat_model(echo_times, self.signal.frequency, self.spectrum)

    def describe(self) -> dict[str, Any]:
        peaks = _spectrum_of(self.signal)
        described = {
            "SignalModel": "water-fat",
            "ImagingFrequency": None if self.awaits_frequency else round(self.signal.frequency, 6),
            "FatSpectrum": {"ppm": list(peaks.ppm), "shares": list(peaks.shares)},
            "Temperature": self.signal.temperature,
            "PrecessionSign": self.signal.sign,
        }
        subclass = {} if type(self.signal) is WaterFat else super().describe()
        return {name: value for name, value in described.items() if value is not None} | subclass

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
        odd_even, first_echo = (
            solution.r2star.new_tensor(error[None, ..., 0])
            for error in found.precession.phase_errors(volume.shape[1:])
        )
        sign = torch.full_like(odd_even, found.precession.sign)
        planes = {"sign": sign, "odd_even_phase": odd_even, "first_echo_phase": first_echo}
        return replace(solution, parameters=solution.parameters | planes)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        model = self.model(echo_times)
        result = with_water_and_fat(result, solution, gain, model, self.spectrum)
        return with_precession(result, solution, gain, model)

    def summary(self, result: SliceResult, echo_times: np.ndarray) -> SliceResult:
        return across.summary(result, echo_times)

    def reconcile(self, slices: SolvedSlices, findings: Findings) -> None:
        def held_to(sign: int, guide: np.ndarray | None) -> SignalMapping:
            signal = copy.copy(self.signal) if guide is None else self.signal.guided(guide)
            signal.sign = sign
            return WaterFatMapping(signal, guide=guide)

        model = self.model(np.asarray(slices.scan.echo_times))
        across.reconcile(slices, model, self.signal.sign, held_to, findings)

    def finish(self, maps: Maps, slices: SolvedSlices, findings: Findings) -> Maps:
        maps = super().finish(maps, slices, findings)
        judged = (maps.s0, maps.fat_fraction, maps.residual, maps.ambiguous)
        tissue = [np.asarray(volume)[maps.tissue] for volume in judged]
        precession = across.volume_precession(slices.results, self.signal.sign)
        model = self.model(maps.echo_times)
        check_field_strength(across.tissue_samples(slices.results), model, self.spectrum, findings)
        if any(result.details.get("first_echo_phase") for result in slices.results.values()):
            maps = _with_first_echo_record(maps, findings)
        return self._judged(maps, tissue, precession, findings)

    def _judged(
        self,
        maps: Maps,
        tissue: Sequence[np.ndarray],
        precession: Precession | None,
        findings: Findings,
    ) -> Maps:
        """Checks the separation, and records the sign of precession that was used."""
        bipolar = "OddEvenPhaseRemoved" in maps.provenance
        check_separation(tissue, precession, len(maps.echo_times), bipolar, findings)
        check_iron(maps, self.model(maps.echo_times), findings)
        if precession is None:
            return maps
        source = "given" if self.signal.sign else "data" if precession.certain else "uncertain"
        record = {"PrecessionSign": precession.sign, "PrecessionSignSource": source}
        return replace(maps, provenance=maps.provenance | record)

    def estimate_floor(self, slices: ImageSlices) -> tuple[NoiseFloor, str]:
        return estimate_floor(slices.sample, self.model(slices.echo_times), slices.images.combined)

    def fit(
        self, slices: ImageSlices, noise: NoiseFloor, weights: Weights, findings: Findings
    ) -> ImageFit:
        """The whole volume at once, since the field must be smooth across the slices too."""
        from admm_t2star.water_fat.volume import separate  # SciPy is slow to import

        images, model = slices.images, self.model(slices.echo_times)
        has_phase = images.phase is not None
        slices.warn_of_unused("water and fat", weights, findings)
        if self.signal.sign and not has_phase:
            findings.warn("unused-option", "a fit of magnitudes has no use for --precession-sign")
        echoes = images.magnitude / np.float32(slices.scale)
        if has_phase:
            echoes = images.complex_echoes(magnitude=without_excess_floor(echoes, noise))
        found = separate(echoes, model, slices.spacing, self.signal.sign, noise)
        # With water and fat opposed in the first echo, a later one may well be brighter.
        if found.signal.any() and np.median(found.residual[found.signal]) < _GOOD_FIT:
            findings.withdraw("rising-signal")
        # Complex echoes have no floor left, and their residual shows the noise more surely.
        left = NoiseFloor(found.noise**2, 2 * found.noise**2) if has_phase else noise

        def results() -> Iterator[tuple[int, SliceResult]]:
            for item in slices.items([images]):
                plane = (*[slice(None)] * slices.axis, item.index)
                solution = slice_solution(found, torch.tensor(echoes[:, *plane][None]), plane)
                result = item.result(solution, left)
                yield (
                    item.index,
                    with_water_and_fat(result, solution, item.gain, model, self.spectrum),
                )

        def finish(maps: Maps) -> Maps:
            if found.precession and found.precession.odd_even:
                maps = with_odd_even_record(maps, findings)
            if found.precession and found.precession.first_echo:
                maps = _with_first_echo_record(maps, findings)
            check_field_strength([sample_tissue(echoes, SAMPLED)], model, self.spectrum, findings)
            maps = self._judged(maps, found.in_signal(), found.precession, findings)
            if found.fat_lead is not None:
                findings.note(
                    "separate-phases",
                    f"fat leads water by {found.fat_lead:.2f} rad at TE = 0, so each was given a "
                    "phase of its own, and noise biases the fat fraction away from 0 and 100%",
                )
            return maps

        algorithm = "water-fat fit" if has_phase else "water-fat fit of magnitudes"
        return ImageFit(results(), left, {"EstimationAlgorithm": algorithm}, finish)

    def config(self, frequency: Callable[[], float]) -> dict[str, Any]:
        config = super().config(frequency)
        megahertz = frequency() if self.awaits_frequency else self.signal.frequency
        config["frequency"] = round(megahertz, 6)
        if (peaks := _spectrum_of(self.signal)) != FatSpectrum():
            config |= {"ppm": list(peaks.ppm), "shares": list(peaks.shares)}
        given = {"sign": self.signal.sign, "temperature": self.signal.temperature}
        return config | {name: value for name, value in given.items() if value is not None}

    def check_training_scan(self, scan: Scan) -> None:
        super().check_training_scan(scan)
        if scan.frequency and abs(scan.frequency / self.signal.frequency - 1) > _SAME_FIELD:
            raise InputError(
                f"a scan is at {scan.frequency:.4g} MHz, but the model of water and fat is at "
                f"{self.signal.frequency:.4g} MHz; train on scans of one field strength, with "
                "--signal water-fat"
            )

    def simulator_settings(self, echoes: Sequence[int]) -> dict[str, Any]:
        """Bodies with fat at this field strength, under echoes that tell it from water."""
        if not (counts := [count for count in echoes if count > 2]):
            raise InputError("water and fat need three echoes or more; raise data.echoes")
        return {
            "echoes": counts,
            "tesla": (self.signal.frequency / MHZ_PER_TESLA,) * 2,
            "fat": 1.0,
            "patchwork": 1.0,  # the simulated head has no beat of fat
            "echo_phases": 0.0,  # this model has no phase for each echo
            "draw_echo_times": self._draw_echo_times,
            "conjugate": self.signal.sign == -1,
        }

    def _draw_echo_times(self, counts: Sequence[int], rng: np.random.Generator) -> np.ndarray:
        cycle = 1 / (MAIN_PEAK_PPM * self.signal.frequency)
        for _ in range(200):
            steps = np.arange(int(rng.choice(counts)))
            times = cycle * (rng.uniform(*_FIRST) + rng.uniform(*_SPACING) * steps)
            if noise_amplification(self.model(times)) < _MOST_AMPLIFICATION:
                return times
        raise InputError("no simulated echo times tell this fat from water; check its spectrum")


def _with_first_echo_record(maps: Maps, findings: Findings) -> Maps:
    evidence = "the first echo has an error of phase, as from eddy currents, and that was removed"
    findings.note("first-echo-phase", evidence)
    return replace(maps, provenance={**maps.provenance, "FirstEchoPhaseRemoved": True})


def _spectrum_of(signal: WaterFat) -> FatSpectrum:
    if signal.ppm is None or signal.shares is None:
        return FatSpectrum()
    return FatSpectrum(tuple(signal.ppm), tuple(signal.shares))
