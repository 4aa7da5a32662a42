"""The model that a training run starts from."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.io.output.model_config import (
    describe_model,
    imported_class,
    named_classes,
    remember_config,
)
from admm_t2star.io.output.weights import SHIPPED, TunedModel, load_weights
from admm_t2star.solvers.control.schedules import OWN_SHARE
from admm_t2star.solvers.priors.refiner import Refiner
from admm_t2star.solvers.released import with_released_keys
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.solvers.weights import Weights
from admm_t2star.training.config import compose_config, instantiate


def starting_point(config: dict[str, Any], start: Path | None) -> TunedModel:
    """The weights in `start`; else the shipped ones if the config's model is theirs; else new."""
    wanted = config["model"]
    model = instantiate_model(wanted)
    signal = (
        {"signal": model.signal} if "signal" in wanted and not model.signal.state_dict() else {}
    )
    if start is None:
        stored = load_weights(SHIPPED, (), **signal) if config["pretrained"] else None
        if stored and _settings(model) in map(_settings, (stored.model, _released_default(signal))):
            return replace(stored, config=wanted)
        return TunedModel(model, config=wanted)
    stored = load_weights(start, named_classes(wanted), **signal)
    if config.get("upgrade") and _settings(stored.model) != _settings(model):
        return TunedModel(_upgraded(stored.model, model), None, stored.trained_on, wanted)
    known = _settings(stored.model), _settings(instantiate_model(compose_config([])["model"]))
    for key, value in _settings(model).items():
        if all(other.get(key) != value for other in known):
            raise InputError(f"{start} holds another model; leave out the model's settings")
    return stored


def instantiate_model(config: dict[str, Any]) -> UnrolledADMM:
    """The untrained model of a `model` config."""
    config = {"_target_": "admm_t2star.UnrolledADMM"} | with_released_keys(config)
    if "weights" in config:
        config["weights"] = {"_target_": "admm_t2star.Weights"} | config["weights"]
    parts = {k: x for k, x in config.items() if isinstance(x, dict) and "_target_" in x}
    for part in parts.values():  # a weights file can name only classes
        imported_class(part["_target_"], [part["_target_"]])
    model = instantiate(config)
    if not isinstance(model, UnrolledADMM) or not isinstance(model.prior, torch.nn.Module):
        raise InputError("the model or its prior is not a class of module; correct its _target_")
    for name, part in parts.items():
        remember_config(getattr(model, name), part)
    return model


def _released_default(signal: dict[str, Any]) -> UnrolledADMM:
    """The default model of earlier releases. A config that gives it means the shipped weights."""
    with torch.random.fork_rng(devices=[]):
        return UnrolledADMM(steered=True, weights=Weights(0.01, 0.015, 0.01, 0.25, 0.85), **signal)


def _settings(model: UnrolledADMM) -> dict[tuple[str, ...], Any]:
    """Every setting of every part, by its path."""

    def leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
        if not isinstance(value, dict):
            yield path, value
            return
        for name, item in value.items():
            yield from leaves(item, (*path, name))

    return dict(leaves(describe_model(model), ()))


@torch.no_grad()
def _upgraded(old: UnrolledADMM, new: UnrolledADMM) -> UnrolledADMM:
    """`new` with all that `old` learned, except version 1's λ and ρ, which act differently."""
    if not new.steered or (len(old.stages), type(old.prior)) != (len(new.stages), type(new.prior)):
        raise InputError("upgrade=true needs weights of the same prior and stages; leave it out")
    before, after = (getattr(model.prior, "refiner", None) for model in (old, new))
    for name, stored in old.named_parameters():
        if not old.steered and name.startswith(("log_weights.lam.", "log_weights.rho.")):
            continue
        target = new.get_parameter(name)
        source = stored / OWN_SHARE if name.endswith("response") and not old.steered else stored
        if isinstance(before, Refiner) and isinstance(after, Refiner) and ".log_gains." in name:
            axis = 0 if name.endswith("common_response") else 1
            layers = source.split(before.gain_sizes, axis), target.split(after.gain_sizes, axis)
            for pair in zip(*layers, strict=True):
                _copy_into_corner(*pair)
        elif name.endswith("enter.kernel"):  # its input channels vary fastest
            target.zero_()
            _copy_into_corner(source.unflatten(1, (9, -1)), target.unflatten(1, (9, -1)))
        else:
            if name == "uncertainty.near.weight":  # its new inputs start with zero weight
                target.zero_()
            _copy_into_corner(source, target)
    return new


def _copy_into_corner(source: Tensor, target: Tensor) -> None:
    if any(old > new for old, new in zip(source.shape, target.shape, strict=True)):
        raise InputError("upgrade=true cannot make a model smaller; give the sizes that it has")
    target[tuple(map(slice, source.shape))] = source
