"""What `recon`, `fit`, `bids`, `evaluate` and `train` ask of a signal model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from admm_t2star.checks.maps import GENERAL, Check, poor_fit
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import PARAMETER, ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.pipeline.maps.field import with_joined_field, with_slice_field
from admm_t2star.pipeline.maps.slice_result import (
    SliceResult,
    curve_times,
    on_support,
    typical_voxels,
    with_curves,
)
from admm_t2star.pipeline.models.images import ImageFit, ImageSlices
from admm_t2star.pipeline.models.table import DEFAULT, MODELS
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import fit_echoes, solve_reference
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.weights import Weights


@dataclass(frozen=True)
class SolvedSlices:
    """The slices of a reconstruction once each has been solved, and the means to change them.

    Attributes:
        scan: What was reconstructed.
        results: By index, as `SignalMapping.summary` left them. `keep` updates them.
        solve_again: Solves these slices under another mapping, and yields those that succeed.
        keep: Puts a slice's new result in place of its earlier one.
    """

    scan: Scan
    results: Mapping[int, SliceResult]
    solve_again: Callable[[Sequence[int], "SignalMapping"], Iterator[tuple[int, SliceResult]]]
    keep: Callable[[int, SliceResult], None]


@dataclass(frozen=True)
class SignalMapping:
    """The steps from a scan to maps that depend on the signal model.

    This base class serves a user's own `SignalModel`, and each row of the table has a subclass. An
    instance is sent to the workers, so it must be small and picklable.

    Attributes:
        signal: The signal model that the solvers use.
        signal_class: The class of `signal`.
        outputs: The maps that are written.
        checks: The checks of the solved slices that hold under this model.
        refused_methods: The choices of `--method` that cannot take this model.
    """

    signal: Any

    signal_class: ClassVar[type[SignalModel]] = SignalModel
    outputs: ClassVar[ModelOutputs] = ModelOutputs(
        model="the signal model", omitted="and whatever the signal model lacks"
    )
    checks: ClassVar[tuple[Check, ...]] = (poor_fit, *GENERAL)
    refused_methods: ClassVar[tuple[str, ...]] = ("model-based",)

    # Choosing the model.

    @classmethod
    def accepts(cls, signal: SignalModel) -> bool:
        """Whether this is the mapping for a signal model."""
        return isinstance(signal, cls.signal_class)

    @classmethod
    def from_options(cls, **options: Any) -> Self:
        """From the values of the model's flags that were given, named like `fat_spectrum`."""
        return cls(cls.signal_class(**options))

    def as_stored(self) -> Self:
        """This mapping when a weights file chose it, and not the user."""
        return self

    def for_scan(
        self, scan: Scan | ImageSlices, stored: SignalModel | None, findings: Findings
    ) -> Self:
        """This mapping, ready for one scan. `stored` is the signal model of a weights file.

        Raises:
            InputError: The model cannot be fitted to this scan's echoes.
        """
        return self

    def describe(self) -> dict[str, Any]:
        """What the model adds to a run's identity and to its sidecars, as JSON values."""
        kind = type(self.signal)
        return {"SignalModel": f"{kind.__module__}.{kind.__qualname__}"}

    # From k-space, in the order in which `recon` calls them.

    def reference(self, problem: Problem) -> Solution:
        """The maps of a fully sampled slice, with no prior."""
        echoes = solve_reference(problem).echoes
        return fit_echoes(echoes, problem.echo_times, problem.noise, self.signal)

    def complete(
        self, result: SliceResult, solution: Solution, gain: Tensor, echo_times: np.ndarray
    ) -> SliceResult:
        """One slice's result, with the maps and decay curves that this model adds.

        Args:
            result: The maps that every model has, from `slice_result`.
            solution: A batch of that one slice.
            gain: `(y, z)`, what its signals are divided by; zero outside the support.
            echo_times: `(echo,)` seconds.
        """
        further = {f"{PARAMETER}{name}": values[0] for name, values in solution.parameters.items()}
        result = replace(result, images=result.images | on_support(further, gain))
        voxels = typical_voxels(solution, gain)
        named = {"s0": solution.s0 / gain, "r2star": solution.r2star, **solution.parameters}
        if "field_hz" in self.signal.free_parameters:
            named["field_hz"] = solution.field_hz
        elif "fieldmap" in self.outputs.suffixes:
            result = with_slice_field(result, solution, gain, echo_times)
        else:
            result.images.pop("field_hz", None)
        sampled = {name: x.flatten()[voxels].view(1, 1, -1, 1) for name, x in named.items()}
        labels = [f"{self.outputs.rate} = {x:.1f} /s" for x in sampled["r2star"].flatten().tolist()]
        return with_curves(result, solution, gain, voxels, labels, self.curves(sampled, echo_times))

    @torch.no_grad()
    def curves(self, voxels: dict[str, Tensor], echo_times: np.ndarray) -> list[list[float]]:
        """The fitted magnitudes of some voxels at `curve_times`, from their parameters by name."""
        times = torch.tensor(curve_times(echo_times)).to(voxels["s0"]).view(-1, 1, 1)
        return self.signal.predict(times, **voxels).abs()[0, ..., 0].T.tolist()

    def summary(self, result: SliceResult, echo_times: np.ndarray) -> SliceResult:
        """What `reconcile` and `finish` need of a slice, which is held until all are solved."""
        return replace(result, images={})

    def reconcile(self, slices: SolvedSlices, findings: Findings) -> None:
        """Makes slices agree that were solved one by one. Most models leave them no choice."""

    def finish(self, maps: Maps, slices: SolvedSlices, findings: Findings) -> Maps:
        """The gathered maps, after the steps and checks that need the whole volume."""
        return with_joined_field(maps, slices.results, slices.scan.geometry.axes.index(0), findings)

    # From images, which only the models in the table are fitted to.

    def estimate_floor(self, slices: ImageSlices) -> tuple[NoiseFloor, str]:
        """The noise floor, and whether it is from "air", from "decays", or that of "one coil"."""
        raise NotImplementedError

    def fit(
        self, slices: ImageSlices, noise: NoiseFloor, weights: Weights, findings: Findings
    ) -> ImageFit:
        """Begins the fit of echo images. Of the `weights`, it may use λ2 and λ3."""
        raise NotImplementedError

    # Training.

    def config(self, frequency: Callable[[], float]) -> dict[str, Any]:
        """The Hydra config of `signal`. `frequency` gives the scans' imaging frequency in MHz."""
        if type(self.signal) is not self.signal_class:
            raise InputError(
                "train builds a signal model of your own from the config; give it as the override "
                "+model.signal._target_=my_module.MySignal"
            )
        return {"_target_": f"admm_t2star.{self.signal_class.__name__}"}

    def check_training_scan(self, scan: Scan) -> None:
        """Raises `InputError` unless this very `signal` suits the scan."""
        self.for_scan(scan, None, Findings())

    def simulator_settings(self, echoes: Sequence[int]) -> dict[str, Any]:
        """The settings of training's `Simulator` that this model decides, given its echo counts."""
        return {}


# A model from Python, a mapping from the command line's flags, or None to leave it to the weights.
GivenSignal = SignalModel | SignalMapping | None


def mapping_of(signal: GivenSignal) -> SignalMapping:
    """The mapping for a signal model; for None, that of the default model."""
    if signal is None:
        return MODELS[DEFAULT].mapping.from_options()
    if isinstance(signal, SignalMapping):
        return signal
    kinds = (row.mapping for row in MODELS.values())
    return next((kind for kind in kinds if kind.accepts(signal)), SignalMapping)(signal)
