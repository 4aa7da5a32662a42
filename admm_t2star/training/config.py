"""The Hydra config of a training run."""

import copy
import difflib
import inspect
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from lightning.pytorch import Trainer
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from admm_t2star.errors import InputError

# No number in a config may be negative, and these may not be zero either.
_POSITIVE = {"steps", "validate_every", "devices", "learning_rate", "network_learning_rate", "rate"}
_POSITIVE |= {"held_out", "max_slices", "validation_size", "coils", "noise", "grain", "head_size"}
_POSITIVE |= {"batch_size"}
# Groups that take only the settings of the default config, unless they name another `_target_`.
_CLOSED_GROUPS = ("data", "sampling", "loss")
# Any other key of the trainer's group is an argument of Lightning's `Trainer`.
OWN_TRAINER_KEYS = {"steps", "validate_every", "learning_rate", "network_learning_rate", "warmup"}
OWN_TRAINER_KEYS |= {"momentum", "frozen", "tuned_stages", "checkpointing", "phase_gradient"}
OWN_TRAINER_KEYS |= {"device", "devices"}
# Settings that came after the checkpoints of version 1.
_ADDED = {"optimizer", "callbacks", "logger", "sampler", "_target_", "batch_size", "num_workers"}
_ADDED |= {"lines", "opposed", "whole_heads"}
# Users' own config groups may be older than these settings.
_OPTIONAL = {"upgrade", "tuned_stages", "bias"} | _ADDED
_OPTIONAL |= {"patchwork", "echo_phases", "r2star", "span", "long_trains", "tesla"}
_KINDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "a name",
    list: "a list, such as [a,b]",
    dict: "a group of settings",
}


def compose_config(overrides: Sequence[str], config_dir: Path | None = None) -> dict[str, Any]:
    """The config as plain values. `config_dir` adds the user's groups, laid out like configs/."""
    if config_dir is not None:
        if not config_dir.is_dir():
            raise InputError(f"there is no folder {config_dir}; correct --config-dir")
        quoted = str(config_dir.resolve()).replace("\\", "/").replace("'", "\\'")
        overrides = [*overrides, f"hydra.searchpath=['file://{quoted}']"]
    config = _compose(overrides)
    _check(config, _defaults_for(config), "")
    return config


def instantiate(config: dict[str, Any], **objects: Any) -> Any:
    """What Hydra builds of a config, with `objects` as further arguments that it leaves alone."""
    try:
        if objects:
            return hydra.utils.instantiate(config, _convert_="all", _partial_=True)(**objects)
        return hydra.utils.instantiate(config, _convert_="all")
    except (HydraException, TypeError) as error:
        cause: BaseException = error
        while isinstance(cause, HydraException) and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        reason = " ".join(str(cause).partition("\n")[0].split())
        raise InputError(
            f"cannot build {config.get('_target_')} ({reason}); correct its settings, and put "
            "modules of your own on PYTHONPATH"
        ) from error


def sweep(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run that Hydra's `--multirun` makes of them."""
    try:
        parsed = OverridesParser.create().parse_overrides(list(overrides))
        return [list(run) for run in BasicSweeper.split_arguments(parsed, None)[0]]
    except (HydraException, ValueError, AssertionError) as error:
        raise InputError(f"bad sweep: {' '.join(str(error).split())}; write key=1,2,3") from error


def released_settings(config: dict[str, Any], is_adaptive: bool) -> dict[str, Any]:
    """The config without the settings that later releases added, if they are at their defaults.

    A run finds its checkpoint by its settings, so this lets it resume from an earlier release's.
    """
    settings, defaults = copy.deepcopy(config), _defaults_for(config)
    groups = [(settings, defaults), *((settings[k], defaults[k]) for k in ("data", "loss"))]
    for group, default in groups:
        for name in _ADDED & group.keys():
            is_implied = name == "optimizer" and _follows_trainer(config)
            if is_implied or group[name] == default.get(name):
                del group[name]
    if not is_adaptive:
        settings.pop("upgrade", None)
        settings["trainer"].pop("tuned_stages", None)
        if not settings["loss"].get("bias"):
            settings["loss"].pop("bias", None)
    return settings


def _follows_trainer(config: dict[str, Any]) -> bool:
    rates = {
        k: config["trainer"][k] for k in ("learning_rate", "network_learning_rate", "momentum")
    }
    return config["optimizer"] == {"_target_": "admm_t2star.MuonAdam", **rates}


def _defaults_for(config: dict[str, Any]) -> dict[str, Any]:
    on_scans = isinstance(config.get("data"), dict) and "max_slices" in config["data"]
    return _defaults(on_scans)


@cache  # a run needs them several times, and Hydra is slow to compose
def _defaults(on_scans: bool) -> dict[str, Any]:
    return _compose(["data=scans"] if on_scans else [])


def _compose(overrides: Sequence[str]) -> dict[str, Any]:
    try:
        with hydra.initialize_config_module("admm_t2star.configs", version_base="1.3"):
            config: Any = OmegaConf.to_container(
                hydra.compose("train", list(overrides)), resolve=True
            )
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).partition("Config search path")[0].split())
        raise InputError(f"bad override: {cause}; see docs/training.md for the keys") from error
    return config


def _check(given: Any, default: Any, key: str) -> None:
    """Values must be of the kind that the default config has in their place."""
    if default is None:
        return
    if isinstance(default, dict) and isinstance(given, dict):
        if given.get("_target_", default.get("_target_")) != default.get("_target_"):
            return  # another class checks its own arguments
        for name in (name for name in default if name in given):
            _check(given[name], default[name], f"{key}.{name}".lstrip("."))
        if key in _CLOSED_GROUPS and (unknown := given.keys() - default.keys()):
            raise InputError(f"there is no setting {key}.{min(unknown)}; leave it out")
        if key == "trainer":
            _check_trainer_keys(given)
        missing = default.keys() - given.keys() - _OPTIONAL
        if key in ("", "trainer", *_CLOSED_GROUPS) and missing:
            raise InputError(f"the setting {min(missing)} is needed; do not remove it")
    elif not isinstance(given, int | float if isinstance(default, float) else type(default)):
        raise InputError(f"{key} is {given!r}; give {_KINDS[type(default)]}")
    elif isinstance(given, list):
        for item in given:
            _check(item, default[0] if default else "", key)
    elif isinstance(given, int | float):
        positive = key.rpartition(".")[2] in _POSITIVE
        if not 0 <= given < math.inf or (positive and not given):
            raise InputError(f"{key} is {given}; give a positive number")
        if key == "trainer.momentum" and given >= 1:
            raise InputError(f"{key} is {given}; give a number below 1")


def _check_trainer_keys(given: dict[str, Any]) -> None:
    known = OWN_TRAINER_KEYS | inspect.signature(Trainer).parameters.keys()
    if unknown := given.keys() - known:
        nearest = difflib.get_close_matches(min(unknown), known, 1)
        raise InputError(
            f"trainer.{min(unknown)} is neither a setting nor an argument of Lightning's Trainer; "
            + (f"did you mean trainer.{nearest[0]}?" if nearest else "leave it out")
        )
