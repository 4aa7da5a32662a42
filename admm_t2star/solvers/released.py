"""The arguments and attributes of earlier releases, in terms of today's parts.

Programs and weights files that use them keep working through this file. `priors/released.py` does
the same for priors.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from admm_t2star.errors import InputError
from admm_t2star.operators.encoding import Encoding
from admm_t2star.solvers.coupling import Coupling
from admm_t2star.solvers.data_term import EqualisedWeighting, UniformWeighting
from admm_t2star.solvers.gradients import is_exact
from admm_t2star.solvers.iteration import Stage, State
from admm_t2star.solvers.presets import BRIGHT_ECHOES, Settings
from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
from admm_t2star.solvers.updates.echoes import ConjugateGradientEchoUpdate, FistaEchoUpdate


def released_arguments(
    solver: Any = None, steered: bool | None = None, equalise: bool = True, **given: Any
) -> dict[str, Any]:
    """The arguments of `presets.assemble` that those of `UnrolledADMM` stand for."""
    if solver not in (None, "cg", "fista") and not isinstance(solver, nn.Module):
        raise InputError(f"unknown solver {solver!r}; use 'cg' or 'fista'")
    implied: dict[str, Any] = {} if equalise else {"weighting": UniformWeighting()}
    if isinstance(solver, nn.Module):
        implied["echo_update"] = EchoSolver(solver, given.get("iterations", Settings.iterations))
    if "preset" in given and (solver == "fista" or steered is not None):
        raise InputError("steered and solver='fista' each choose a preset; leave out those or it")
    if "preset" not in given:
        # `steered` and `solver` imply the plain `Settings`, not those of the preset they choose.
        implied |= vars(Settings())
        given["preset"] = "paper" if solver == "fista" else "version2" if steered else "version1"
    if solver == "fista" and "prior" not in given:
        implied["prior"] = PhaseCoherentPrior(given["stages"], adaptive=given.get("adaptive", True))
    return implied | given


def with_released_keys(config: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a config with the keys `steered` and `solver` stands for.

    `steered` chose the form of the built-in prior too. The default config has both keys beside its
    preset, so that overrides of them still choose another model.
    """
    prior = config.get("prior") or {}
    steered = config.get("steered", True) and config.get("solver") != "fista"
    if "steered" in config and prior.get("_target_") == "admm_t2star.PhaseCoherentPrior":
        bright = BRIGHT_ECHOES if steered and config.get("preset") == "default" else 1
        config = config | {"prior": {"steered": steered, "bright_echoes": bright} | prior}
    if config.get("preset") != "default":
        return config
    overruled = "steered" if steered else "preset"
    return {key: value for key, value in config.items() if key != overruled}


@dataclass(frozen=True, kw_only=True)
class EchoTask:
    """What a module that was given as `solver=` is called with."""

    start: Tensor
    encoding: Encoding
    zero_filled: Tensor
    coupling: Coupling
    prior: Any
    weights: dict[str, Tensor]
    phase_gradient: bool


class EchoSolver(nn.Module):
    """The echo update that calls a module as `solver(task)`."""

    def __init__(self, solver: nn.Module, iterations: int) -> None:
        super().__init__()
        self.solver, self.iterations = solver, iterations

    def forward(self, state: State, stage: Stage) -> Tensor:
        task = EchoTask(
            start=state.echoes,
            encoding=stage.data.encoding,
            zero_filled=stage.data.zero_filled,
            coupling=state.coupling(stage.weights["rho"]),
            prior=partial(stage.denoise, state=state),
            weights=stage.weights,
            phase_gradient=is_exact.get(),
        )
        return self.solver(task)


def _alias(part: str, name: str) -> Any:
    def set_value(self: Any, value: Any) -> None:
        if hasattr(getattr(self, part), name):  # a model without the setting always ignored it
            setattr(getattr(self, part), name, value)

    return property(lambda self: getattr(getattr(self, part), name, None), set_value)


class ReleasedAttributes:
    """The attributes that `UnrolledADMM` had in earlier releases, each read from a part."""

    phase_gradient = _alias("gradients", "exact")
    constant_stages = _alias("gradients", "constant_stages")
    checkpointing = _alias("gradients", "checkpointing")
    extra_stages = _alias("stage_schedule", "extra")
    iterations = _alias("echo_update", "iterations")

    @property
    def steered(self: Any) -> bool:
        return self.coil_refinement is not None

    @property
    def equalise(self: Any) -> bool:
        return isinstance(self.weighting, EqualisedWeighting)

    @property
    def solver(self: Any) -> Any:
        names = {FistaEchoUpdate: "fista", ConjugateGradientEchoUpdate: "cg"}
        update = self.echo_update
        own = getattr(update, "solver", update)
        return next((name for kind, name in names.items() if isinstance(update, kind)), own)

    def summary(self: Any) -> str:
        """The model in a line. Partial runs are found by it, so its wording stays."""
        solver = self.solver if isinstance(self.solver, str) else type(self.solver).__name__
        stages = f"{len(self.stages)}{' steered' * self.steered} stages"
        return f"{stages} of {self.iterations or 1} {solver} steps, {type(self.prior).__name__}"
