"""The models that ship with the package, each a list of parts."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from admm_t2star.errors import InputError
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT, CoilRefinement
from admm_t2star.solvers.control.features import FEATURES, FIRST_FEATURES, ScanFeatures
from admm_t2star.solvers.control.schedules import WeightSchedules
from admm_t2star.solvers.control.stages import AdaptiveStageSchedule, StageSchedule
from admm_t2star.solvers.data_term import (
    EqualisedWeighting,
    SenseStart,
    UniformWeighting,
    ZeroFilledStart,
)
from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
from admm_t2star.solvers.priors.convolutional import ConvolutionalPrior
from admm_t2star.solvers.priors.magnitude import MagnitudePrior
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.uncertainty import GapUncertaintyHead, UncertaintyHead
from admm_t2star.solvers.updates import echoes, parameters
from admm_t2star.solvers.updates.split import DualUpdate, RobustSplitUpdate, SplitUpdate
from admm_t2star.solvers.weights import Weights

Parts = dict[str, Any]
# Water and fat cancel in a first echo that is opposed-phase, but not in both of the next two.
BRIGHT_ECHOES = 3
# Before training, each weight is in proportion to these powers of the scan's features. So the
# priors fade as k-space fills, since nothing should hold the answer back from complete data.
POWERS = {
    "lambda1": {"prior_error": 0.3, "missing": 0.6},
    "lambda2": {"prior_error": 0.5, "missing": 1.2},
    "lambda3": {"prior_error": 0.5, "missing": 1.2},
    "penalty": {"prior_error": -0.4, "missing": 0.6},
    "floor": {"decay": -1.35, "missing": 0.5},
}


@dataclass(frozen=True)
class Settings:
    """What a preset's parts are built with. `UnrolledADMM` explains the attributes."""

    stages: int = 10
    iterations: int = 2
    weights: Weights = Weights()
    per_stage: bool = True
    adaptive: bool = True

    def schedules(self, features: int, powers: Any = None, **others: Any) -> WeightSchedules:
        """The learned schedules of the paper's five weights, and of `others`."""
        stages = self.stages if self.per_stage else 1
        return WeightSchedules(
            asdict(self.weights) | others, stages, features * self.adaptive, powers
        )

    @property
    def penalty(self) -> float | tuple[float, float]:
        """The first `penalty`. It grows from stage to stage, as the prior's estimate improves."""
        return (10**-1.3, 10**-0.5) if self.per_stage else 0.1


def default(settings: Settings) -> Parts:
    """The shipped model. It adapts its weights, its stages and its coil maps to the scan."""
    return {
        "prior": PhaseCoherentPrior(
            settings.stages, adaptive=settings.adaptive, steered=True, bright_echoes=BRIGHT_ECHOES
        ),
        "signal": MonoExponential(),
        "echo_update": echoes.SmoothErrorEchoUpdate(settings.iterations, estimates_last_step=True),
        "parameter_update": parameters.FloorCorrectedParameterUpdate(bright_echoes=BRIGHT_ECHOES),
        "split_update": RobustSplitUpdate(),
        "dual_update": DualUpdate(),
        "final_fit": parameters.ContrastRestoringFit(
            distinct=0.3, gain=1.0, bright_echoes=BRIGHT_ECHOES
        ),
        "log_weights": settings.schedules(
            len(FEATURES), POWERS, penalty=settings.penalty, floor=0.2
        ),
        "features": ScanFeatures(bright_echoes=BRIGHT_ECHOES),
        "weighting": EqualisedWeighting(),
        "start": ZeroFilledStart(),
        "stage_schedule": AdaptiveStageSchedule(to_repeat=0.045, line_gain=2.0),
        "coil_refinement": CoilRefinement(
            singular_value_cut=LOW_SINGULAR_VALUE_CUT, within_box=True
        ),
        "uncertainty": GapUncertaintyHead(contrast_margin=15.0),
    }


def paper(settings: Settings) -> Parts:
    """The paper's own updates and prior. With more stages it approaches `ExactADMM`."""
    return {
        "prior": MagnitudePrior(),
        "signal": MonoExponential(),
        "echo_update": echoes.FistaEchoUpdate(settings.iterations),
        "parameter_update": parameters.ParameterUpdate(settings.iterations),
        "split_update": SplitUpdate(),
        "dual_update": DualUpdate(),
        "final_fit": parameters.TruncatedFit(settings.iterations),
        "log_weights": settings.schedules(FIRST_FEATURES),
        "features": ScanFeatures(least_noise=0.003),
        "weighting": UniformWeighting(),
        "start": SenseStart(),
        "stage_schedule": StageSchedule(),
        "coil_refinement": None,
        "uncertainty": None,
    }


def modl(settings: Settings) -> Parts:
    """A baseline after MoDL (Aggarwal et al., IEEE TMI 38:394, 2019): a plain CNN and CG steps."""
    return {
        "prior": ConvolutionalPrior(),
        "signal": MonoExponential(),
        "echo_update": echoes.ConjugateGradientEchoUpdate(settings.iterations),
        "parameter_update": parameters.RestartedParameterUpdate(),
        "split_update": SplitUpdate(),
        "dual_update": DualUpdate(),
        "final_fit": parameters.TruncatedFit(2, wavelets=(1, 2)),
        "log_weights": settings.schedules(FIRST_FEATURES, penalty=settings.penalty),
        "features": ScanFeatures(least_noise=0.003),
        "weighting": EqualisedWeighting(),
        "start": ZeroFilledStart(),
        "stage_schedule": StageSchedule(),
        "coil_refinement": None,
        "uncertainty": None,
    }


def version1(settings: Settings) -> Parts:
    """The model of weights of format version 1: a learned prior, and conjugate gradients."""
    return {
        "prior": PhaseCoherentPrior(settings.stages, adaptive=settings.adaptive),
        "signal": MonoExponential(),
        "echo_update": echoes.ConjugateGradientEchoUpdate(settings.iterations),
        "parameter_update": parameters.RestartedParameterUpdate(),
        "split_update": SplitUpdate(),
        "dual_update": DualUpdate(),
        "final_fit": parameters.TruncatedFit(2, wavelets=(1, 2)),
        "log_weights": settings.schedules(FIRST_FEATURES, penalty=settings.penalty),
        "features": ScanFeatures(least_noise=0.003),
        "weighting": EqualisedWeighting(),
        "start": ZeroFilledStart(),
        "stage_schedule": StageSchedule(),
        "coil_refinement": None,
        "uncertainty": None,
    }


def version2(settings: Settings) -> Parts:
    """The model of weights of format version 2, which takes no account of fat or of wide gaps."""
    return {
        "prior": PhaseCoherentPrior(settings.stages, adaptive=settings.adaptive, steered=True),
        "signal": MonoExponential(),
        "echo_update": echoes.SequentialEchoUpdate(settings.iterations),
        "parameter_update": parameters.FloorCorrectedParameterUpdate(),
        "split_update": SplitUpdate(),
        "dual_update": DualUpdate(),
        "final_fit": parameters.ContrastRestoringFit(),
        "log_weights": settings.schedules(
            len(FEATURES), POWERS, penalty=settings.penalty, floor=0.2
        ),
        "features": ScanFeatures(),
        "weighting": EqualisedWeighting(),
        "start": ZeroFilledStart(),
        "stage_schedule": AdaptiveStageSchedule(),
        "coil_refinement": CoilRefinement(),
        "uncertainty": UncertaintyHead(),
    }


PRESETS: dict[str, tuple[Callable[[Settings], Parts], Settings]] = {
    "default": (default, Settings(weights=Weights(0.01, 0.03, 0.03, 0.25, 0.6))),
    "paper": (paper, Settings(iterations=8, per_stage=False, adaptive=False)),
    "modl": (modl, Settings(iterations=4, per_stage=False, adaptive=False)),
    "version1": (version1, Settings()),
    "version2": (version2, Settings()),
}


def assemble(preset: str, **given: Any) -> Parts:
    """The parts of a preset, with any of its `Settings` or of its parts replaced."""
    if preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}; use one of {', '.join(PRESETS)}")
    build, settings = PRESETS[preset]
    settings = replace(
        settings, **{name: given.pop(name) for name in vars(settings) & given.keys()}
    )
    if settings.stages < 2 or settings.iterations < 1:
        raise InputError("an unrolled model needs at least 2 stages and 1 iteration in each")
    parts = build(settings)
    if unknown := given.keys() - parts.keys():
        raise TypeError(f"UnrolledADMM got an unexpected keyword argument {min(unknown)!r}")
    return parts | given
