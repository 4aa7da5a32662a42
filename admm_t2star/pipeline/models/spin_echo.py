"""T2 from a train of spin echoes, with the refocusing angle fitted in each voxel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from admm_t2star.data.findings import Findings
from admm_t2star.data.outputs import PARAMETER, ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.spin_echo import estimate_floor, fit_spin_echoes, solve_spin_echo_reference
from admm_t2star.pipeline.maps.slice_result import SliceResult, curve_times
from admm_t2star.pipeline.models.images import ImageFit, ImageSlice, ImageSlices
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.spin_echo import SpinEcho
from admm_t2star.solvers.weights import Weights

# Seconds. It stands in where nothing decays, and is beyond the T2 of any fluid.
_LONGEST_T2 = 5.0


@dataclass(frozen=True)
class SpinEchoMapping(SignalMapping):
    """R2, T2 and the refocusing angle. Spin echoes have no field map, and fat does not beat."""

    signal_class = SpinEcho
    outputs = ModelOutputs(
        ("R2map", "T2map", "angle"),
        "the train of spin echoes",
        "the slice profile, a wrong T1, and a mixture of T2s in one voxel",
        "MESE",
    )

    def for_scan(
        self, scan: Scan | ImageSlices, stored: SignalModel | None, findings: Findings
    ) -> Self:
        self.signal.check_echo_times(scan.echo_times)
        # Stimulated echoes may make a later echo brighter than the first.
        for code in ("spin-echoes", "rising-signal"):
            findings.withdraw(code)
        return self

    def describe(self) -> dict[str, Any]:
        subclass = {} if type(self.signal) is SpinEcho else super().describe()
        return {"SignalModel": "spin-echo", "AssumedT1": self.signal.t1} | subclass

    def reference(self, problem: Problem) -> Solution:
        return solve_spin_echo_reference(problem, self.signal)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        result = super().complete(result, solution, gain, echo_times)
        t2 = result.images["support"] / np.maximum(result.images["r2star"], 1 / _LONGEST_T2)
        return replace(result, images=result.images | {f"{PARAMETER}t2": t2.astype(np.float32)})

    @torch.no_grad()
    def curves(self, voxels: dict[str, Tensor], echo_times: np.ndarray) -> list[list[float]]:
        """Straight lines from echo to echo, since there is no signal in between."""
        times = torch.tensor(echo_times).to(voxels["s0"]).view(-1, 1, 1)
        trains = self.signal.predict(times, **voxels)[0, ..., 0].T.tolist()
        return [np.interp(curve_times(echo_times), echo_times, each).tolist() for each in trains]

    def estimate_floor(self, slices: ImageSlices) -> tuple[NoiseFloor, str]:
        times = torch.tensor(slices.echo_times, dtype=torch.float32)
        return estimate_floor(slices.sample, times, self.signal, slices.images.combined)

    def fit(
        self, slices: ImageSlices, noise: NoiseFloor, weights: Weights, findings: Findings
    ) -> ImageFit:
        slices.warn_of_unused("spin echoes", weights, findings)
        job = partial(self._fit_slice, echo_times=slices.echo_times, noise=noise)
        provenance = {"EstimationAlgorithm": "extended phase graph fit"}
        return ImageFit(slices.fitted(job, [slices.images]), noise, provenance)

    def _fit_slice(
        self, item: ImageSlice, echo_times: np.ndarray, noise: NoiseFloor
    ) -> SliceResult:
        times = torch.tensor(echo_times, dtype=torch.float32)
        solution = fit_spin_echoes(item.magnitudes, times, noise, self.signal)
        return self.complete(item.result(solution, noise), solution, item.gain, echo_times)

    def config(self, frequency: Callable[[], float]) -> dict[str, Any]:
        return super().config(frequency) | {"t1": self.signal.t1}

    def simulator_settings(self, echoes: Sequence[int]) -> dict[str, Any]:
        raise InputError("the simulator has no spin echoes; train on a fully sampled scan of them")
