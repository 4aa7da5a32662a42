"""T2*/R2* mapping from undersampled multi-echo MRI. Only the names in `__all__` are public."""

import importlib
from typing import TYPE_CHECKING, Any

from admm_t2star._version import __version__

if TYPE_CHECKING:
    from admm_t2star.data.evaluation import Evaluation
    from admm_t2star.data.maps import Maps
    from admm_t2star.errors import InputError, ReconstructionWarning
    from admm_t2star.evaluation.api import evaluate
    from admm_t2star.pipeline.api import load_model, prepare, reconstruct
    from admm_t2star.pipeline.design import design
    from admm_t2star.sampling.plan import Design
    from admm_t2star.simulation.scan import Simulation
    from admm_t2star.solvers.admm import Weights
    from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
    from admm_t2star.solvers.priors.interface import PriorContext, PriorEstimate
    from admm_t2star.solvers.priors.magnitude import MagnitudePrior
    from admm_t2star.solvers.problem import Problem, Solution
    from admm_t2star.solvers.unrolled import UnrolledADMM
    from admm_t2star.training.api import train

__all__ = [
    "Design",
    "Evaluation",
    "InputError",
    "MagnitudePrior",
    "Maps",
    "PhaseCoherentPrior",
    "PriorContext",
    "PriorEstimate",
    "Problem",
    "ReconstructionWarning",
    "Simulation",
    "Solution",
    "UnrolledADMM",
    "Weights",
    "__version__",
    "design",
    "evaluate",
    "load_model",
    "prepare",
    "reconstruct",
    "train",
]

# Imported on first use, so that `--help` does not wait for torch, nor `recon` for Lightning.
_HOMES = {
    "errors": ("InputError", "ReconstructionWarning"),
    "data.evaluation": ("Evaluation",),
    "evaluation.api": ("evaluate",),
    "data.maps": ("Maps",),
    "pipeline.api": ("load_model", "prepare", "reconstruct"),
    "pipeline.design": ("design",),
    "sampling.plan": ("Design",),
    "simulation.scan": ("Simulation",),
    "solvers.admm": ("Weights",),
    "solvers.priors.coherent": ("PhaseCoherentPrior",),
    "solvers.priors.interface": ("PriorContext", "PriorEstimate"),
    "solvers.priors.magnitude": ("MagnitudePrior",),
    "solvers.problem": ("Problem", "Solution"),
    "solvers.unrolled": ("UnrolledADMM",),
    "training.api": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
