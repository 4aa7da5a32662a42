"""From what the user asked for to a solver with all its settings."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.calibration.espirit import CROP
from admm_t2star.data.findings import Findings
from admm_t2star.data.protocol import Protocol
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.output.weights import SHIPPED, checksum, load_weights
from admm_t2star.pipeline.models.mapping import GivenSignal, SignalMapping, mapping_of
from admm_t2star.solvers.comparators import (
    MODEL_BASED_WEIGHTS,
    DecoupledRecovery,
    ModelBasedRecovery,
)
from admm_t2star.solvers.control.coils import SINGULAR_VALUE_CUT
from admm_t2star.solvers.exact import MAX_ITERATIONS, TOLERANCE, ExactADMM
from admm_t2star.solvers.priors.magnitude import MagnitudePrior
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.solvers.weights import WEIGHT_NAMES, Weights

_EXACT: dict[str, type[ExactADMM]] = {
    "joint": ExactADMM,
    "decoupled": DecoupledRecovery,
    "model-based": ModelBasedRecovery,
}
_IDLE = {"decoupled": ("lam", "rho"), "model-based": ("lambda3", "lam", "rho")}
_FLAGS = {"lam": "lambda"}
METHODS = ("unrolled", *_EXACT, "reference")
# Integer raw data have a few exact zeros, which read as unsampled.
FULLY_SAMPLED = 0.995
_RETAINED_FOR_THE_PAPER, _RETAINED_FOR_FIXED_MAPS = 0.9995, 0.995


@dataclass(frozen=True)
class Stopping:
    """When an exact method ends, and a function to call after each iteration; see `ExactADMM`."""

    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    observer: Callable[[dict[str, float]], None] | None = field(default=None, compare=False)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The user's choices; `reconstruct` explains them."""

    method: str | None = None
    weights: Path | Weights | UnrolledADMM | None = None
    signal: GivenSignal = None
    overrides: dict[str, float] = field(default_factory=dict)
    prior: str | None = None
    stopping: Stopping = Stopping()
    crop: float = CROP
    retained_signal: float | None = None
    keep_echoes: bool = False
    correct_dephasing: bool = False
    device: str = "cpu"
    scheduler: str | None = None
    jobs: int | None = None
    mend: bool = True

    def __post_init__(self) -> None:
        if self.method not in (None, *METHODS):
            raise InputError(f"unknown method {self.method!r}; use one of {', '.join(METHODS)}")
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs is {self.jobs}; give 1 or more, or leave it out")
        if not 0 <= self.crop < 1:
            raise InputError(f"--crop is {self.crop}; give a number from 0 up to, but below, 1")
        if self.retained_signal is not None and not 0 < self.retained_signal <= 1:
            raise InputError(
                f"--retained-signal is {self.retained_signal}; give a fraction up to 1"
            )
        if not (0 < self.stopping.tolerance < math.inf and self.stopping.max_iterations >= 1):
            raise InputError("--tolerance and --max-iterations must be positive; give such numbers")
        if not isinstance(self.weights, Path | Weights | UnrolledADMM | None):
            raise InputError(
                "cannot use these weights; give a file, a dict, Weights or an UnrolledADMM"
            )
        if unknown := self.overrides.keys() - set(WEIGHT_NAMES):
            raise InputError(f"there is no weight {min(unknown)}; use {', '.join(WEIGHT_NAMES)}")
        Weights(**self.overrides)
        if not isinstance(self.signal, GivenSignal):
            raise InputError(
                f"cannot use {self.signal!r} as the signal; give a signal model, such as "
                "WaterFat(field_strength=3.0)"
            )


@dataclass(frozen=True)
class Method:
    """A solver with its settings, which can be sent to a worker.

    Attributes:
        name: One of `METHODS`.
        weights: The five weights; None for the reference.
        model: The unrolled model, if that is the method.
        stopping: When an exact method ends.
        protocol: What the weights were tuned for, if they say.
        source: "shipped", the name of a weights file, or None for a model from the caller.
        trained_on: The digests of the scans that the weights were tuned on.
        mapping: The signal model.
    """

    name: str
    weights: Weights | None = None
    model: UnrolledADMM | None = None
    stopping: Stopping = Stopping()
    protocol: Protocol | None = None
    source: str | None = None
    trained_on: tuple[str, ...] = ()
    mapping: SignalMapping = field(default_factory=lambda: mapping_of(None))

    @property
    def retained_signal(self) -> float:
        return 1.0 if self.weights is None else retained_signal_for(self.model)

    @property
    def solves_in_box(self) -> bool:
        refinement = None if self.model is None else self.model.coil_refinement
        return refinement is not None and refinement.within_box

    @property
    def may_use_autograd(self) -> bool:
        """The package's own parts solve without it. A user's may need it, as for an energy."""
        if self.model is not None and self.source is None:  # it may carry hooks too
            return True
        parts = (self.model or self.mapping.signal).modules()
        return not all(type(x).__module__.startswith(("admm_t2star.", "torch.")) for x in parts)

    @torch.no_grad()
    def solve(self, problem: Problem) -> Solution:
        if self.model is not None:
            return self.model.to(problem.kspace.device)(problem)
        if self.weights is None:
            return self.mapping.reference(problem)
        solver, signal = _EXACT[self.name], self.mapping.signal
        return solver(weights=self.weights, signal=signal, **vars(self.stopping))(problem)

    def with_mapping(self, mapping: SignalMapping) -> "Method":
        """With another signal model. This method's own unrolled model is left as it is."""
        if self.name in mapping.refused_methods:
            raise InputError(
                f"the {self.name} method has one exponential built in, and takes no other signal "
                "model; use --method unrolled, joint or decoupled"
            )
        model = self.model
        if model is not None and model.signal is not mapping.signal:
            model = copy.deepcopy(model)
            model.signal = mapping.signal
        return replace(self, model=model, mapping=mapping)

    def for_scan(self, given: GivenSignal, scan: Scan, findings: Findings) -> "Method":
        """With the `given` signal model, or else its own, ready for this scan."""
        # A model from the caller is the user's choice in every setting, unlike one from a file.
        stored = None if self.source is None else self.mapping.signal
        own = self.mapping if stored is None else self.mapping.as_stored()
        return self.with_mapping(mapping_of(given or own).for_scan(scan, stored, findings))

    def describe(self) -> dict[str, Any]:
        """Everything that decides the result, as JSON values."""
        described: dict[str, Any] = {"EstimationAlgorithm": self.name}
        if self.weights is not None:
            described["Weights"] = asdict(self.weights)
        if self.source is not None:
            described["WeightsFile"] = self.source
        if self.model is not None:
            described["WeightsSHA256"] = checksum(self.model.state_dict())
            described["Model"] = self.model.summary()
        elif self.weights is not None:
            described["Tolerance"] = self.stopping.tolerance
            described["MaxIterations"] = self.stopping.max_iterations
        return described | self.mapping.describe()


def retained_signal_for(model: UnrolledADMM | None) -> float:
    """The paper's prior leans harder on parallel imaging, so it keeps more coils."""
    if model is None or isinstance(model.prior, MagnitudePrior):
        return _RETAINED_FOR_THE_PAPER
    return RETAINED_SIGNAL if model.coil_refinement else _RETAINED_FOR_FIXED_MAPS


def singular_value_cut_for(model: UnrolledADMM | None) -> float:
    """A model that refines the coil maps says how ESPIRiT should start them."""
    refinement = None if model is None else model.coil_refinement
    return refinement.singular_value_cut if refinement else SINGULAR_VALUE_CUT


def choose_method(settings: Settings, fully_sampled: bool) -> Method:
    """With no method named, a fully sampled scan gets the reference fit and any other unrolled."""
    given, tuned = settings.weights, settings.weights is not None or settings.overrides
    name = settings.method or ("reference" if fully_sampled and not tuned else "unrolled")
    if name == "reference":
        if not fully_sampled or tuned:
            raise InputError(
                "the reference method takes a fully sampled Cartesian scan and no weights; "
                "choose another --method"
            )
        return Method(name)

    protocol = source = None
    trained_on: tuple[str, ...] = ()
    if isinstance(given, Weights):
        if name == "unrolled":
            raise InputError(
                "Weights holds all five weights on the scale of the exact methods; choose one of "
                "those, or give the unrolled method a dict, such as weights={'lambda3': 0.02}"
            )
        settings, given = replace(settings, overrides=asdict(given) | settings.overrides), None
    if isinstance(given, Path) or (given is None and name == "unrolled"):
        source = given.name if given else "shipped"
        loaded = load_weights(given or SHIPPED, (settings.prior or "").split(","))
        given, protocol, trained_on = loaded.model, loaded.protocol, loaded.trained_on
    if name == "unrolled":
        assert given is not None
        given.eval().float().set_weights(**settings.overrides)
        own = mapping_of(given.signal)
        return Method(name, given.weights, given, Stopping(), protocol, source, trained_on, own)
    if given is not None and not isinstance(given.prior, MagnitudePrior):
        raise InputError(
            f"these weights belong to another prior than that of --method {name}; "
            "train with experiment=paper, or use --method unrolled"
        )
    defaults = MODEL_BASED_WEIGHTS if name == "model-based" else Weights()
    weights = replace(defaults if given is None else given.weights, **settings.overrides)
    own = mapping_of(None if given is None else given.signal)
    return Method(name, weights, None, settings.stopping, protocol, source, trained_on, own)


def check_options(settings: Settings, method: Method, findings: Findings) -> None:
    """Warns of the options that this method has no use for."""
    idle = [
        _FLAGS.get(name, name) for name in _IDLE.get(method.name, ()) if name in settings.overrides
    ]
    if method.name not in _EXACT and settings.stopping != Stopping():
        idle += ["tolerance", "max-iterations"]
    if flags := ", ".join(f"--{name}" for name in idle):
        findings.warn("unused-option", f"the {method.name} method has no use for {flags}")


def choose_device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and torch.cuda.is_available()):
        raise InputError(f"the device {name!r} is not available here; use --device cpu")
    if index and not (index.isdecimal() and int(index) < torch.cuda.device_count()):
        raise InputError(
            f"there is no device {name!r}, as the GPUs here end at "
            f"cuda:{torch.cuda.device_count() - 1}; choose one of those"
        )
    return name
