"""A model's parts as plain values, and back. Each names its class in Hydra's `_target_`."""

import inspect
import pkgutil
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import nn

import admm_t2star
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.solvers.presets import Settings, paper
from admm_t2star.solvers.released import EchoSolver, with_released_keys
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.solvers.weights import Weights

Config = dict[str, Any]
_PLAIN = bool | int | float | str | None
# Marks a part that its arguments cannot rebuild, so that whoever opens the file must supply it.
_MUST_BE_GIVEN = "_bring_"
# The attribute in which a part of the user's keeps the config that it was built from.
_BUILT_FROM = "_admm_t2star_config"


def describe_model(model: UnrolledADMM) -> Config:
    """The arguments that build this model again, with every part written out."""
    if type(model) is not UnrolledADMM:
        raise InputError(
            f"a {type(model).__name__} has no weights file; give an UnrolledADMM, or save its "
            "state_dict"
        )
    parts = {name: getattr(model, name) for name in paper(Settings())}
    if isinstance(model.echo_update, EchoSolver):  # the file names it as the user did
        del parts["echo_update"]
        parts |= {"solver": model.solver, "iterations": model.iterations}
    return {"stages": len(model.stages), **{name: _checked(part) for name, part in parts.items()}}


def warn_unless_loadable(model: UnrolledADMM) -> None:
    """Warns if `load_model(path)` alone will not rebuild this model, and says what it will need."""
    given, trusted = [], set()
    for name, part in describe_model(model).items():
        users = {target for target in named_classes(part) if _own_class(target) is None}
        # No other program can import a class of a script or a notebook.
        in_script = any(target.startswith("__main__.") for target in users)
        if in_script or (isinstance(part, Mapping) and part.get(_MUST_BE_GIVEN)):
            given.append(f"{name}=...")
        else:
            trusted |= users
    if needed := [*given, *([f"trusted={sorted(trusted)}"] if trusted else [])]:
        message = f"this file will open only as load_model(path, {', '.join(needed)})"
        if given:
            message += (
                ", and not in `recon`; to mend that, put the class in a module, and keep each of "
                "its arguments as an attribute of the same name"
            )
        warnings.warn(message, ReconstructionWarning, stacklevel=3)


def build_model(
    config: Mapping[str, Any], trusted: Collection[str] = (), **given: Any
) -> UnrolledADMM:
    """The model of a config. It imports no class from outside the package that is not `trusted`.

    Args:
        config: The arguments of `UnrolledADMM`.
        trusted: Classes, as in "my_module.MyPrior".
        **given: Parts to use in place of those that the config names.
    """
    wanted = with_released_keys({k: v for k, v in config.items() if k not in given})
    for name, part in wanted.items():
        if isinstance(part, Mapping) and part.get(_MUST_BE_GIVEN):
            raise InputError(
                f"the {name} {part['_target_']} cannot be rebuilt from a file; make one in Python, "
                f"and give it as load_model(path, {name}=...)"
            )
    try:
        arguments = {name: _built(value, trusted) for name, value in wanted.items()}
        if "weights" in arguments:
            arguments["weights"] = Weights(**arguments["weights"])
        return UnrolledADMM(**arguments, **given)
    except TypeError as error:
        raise InputError(f"the model's config does not fit: {error}; correct it") from error


def remember_config(part: Any, config: Mapping[str, Any]) -> None:
    """Stores the config on a user's part, so that it can be saved even if it keeps no arguments."""
    if _own_class(config["_target_"]) is None:
        setattr(part, _BUILT_FROM, dict(config))


def named_classes(config: Any) -> set[str]:
    """Every `_target_` within a config."""
    if isinstance(config, Mapping):
        own = {config["_target_"]} if "_target_" in config else set()
        return own | named_classes(list(config.values()))
    return set().union(*map(named_classes, config)) if isinstance(config, list) else set()


def _own_class(target: str) -> type | None:
    package, _, name = target.partition(".")
    found = getattr(admm_t2star, name, None) if package == admm_t2star.__name__ else None
    is_part = isinstance(found, type) and found.__module__.startswith("admm_t2star.solvers.")
    return found if is_part else None


def _built(value: Any, trusted: Collection[str]) -> Any:
    if isinstance(value, list):
        return [_built(item, trusted) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_target_" not in value:
        return {name: _built(item, trusted) for name, item in value.items()}
    kind = _own_class(value["_target_"]) or imported_class(value["_target_"], trusted)
    part = kind(**{k: _built(item, trusted) for k, item in value.items() if k != "_target_"})
    remember_config(part, value)
    return part


def imported_class(target: str, trusted: Collection[str]) -> type:
    """Imports the class named `target`, and refuses one that is not among the `trusted`."""
    if target not in trusted:
        raise InputError(
            f"these weights need the class {target}; if you trust that code, add --prior {target} "
            "(in Python, `trusted`; to train, select its model config)"
        )
    try:
        found = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"cannot import {target} ({error}); put its module on PYTHONPATH"
        ) from error
    if not isinstance(found, type):
        raise InputError(f"{target} is not a class; name a subclass of torch.nn.Module")
    return found


def _described(value: Any) -> Any:
    """The value as a config. A part's arguments are read from its attributes of the same names."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, dict):
        return {name: _described(item) for name, item in value.items()}
    kind = type(value)
    config = getattr(value, _BUILT_FROM, None) or {
        "_target_": _name_of(kind),
        **{
            name: getattr(value, name)
            for name in inspect.signature(kind).parameters
            if hasattr(value, name)
        },
    }
    return _described(config)


def _name_of(kind: type) -> str:
    public = f"admm_t2star.{kind.__name__}"
    return public if _own_class(public) is kind else f"{kind.__module__}.{kind.__qualname__}"


def _checked(part: Any) -> Any:
    """The part's config if it rebuilds the same part; else a mark that the part must be given."""
    try:
        with torch.random.fork_rng(devices=[]):
            config = _described(part)
            if _settings(_built(config, named_classes(config))) == _settings(part):
                return config
    except Exception:  # the user's constructor may raise anything
        pass
    return {"_target_": _name_of(type(part)), _MUST_BE_GIVEN: True}


def _settings(part: Any) -> Any:
    """All that a state_dict does not hold: the classes, their plain attributes and the shapes."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, torch.Tensor):
            return value.tolist()
        return value if isinstance(value, _PLAIN) else getattr(value, "__qualname__", None)

    modules = part.modules() if isinstance(part, nn.Module) else [part]
    ignored = {*vars(nn.Module()), _BUILT_FROM}
    attributes = [
        (
            type(module),
            {k: plain(v) for k, v in getattr(module, "__dict__", {}).items() if k not in ignored},
        )
        for module in modules
    ]
    tensors = part.state_dict() if isinstance(part, nn.Module) else {}
    return attributes, {name: tensor.shape for name, tensor in tensors.items()}
