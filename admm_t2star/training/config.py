"""The Hydra config of a training run."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from admm_t2star.errors import InputError

# No number in a config may be negative, and these may not be zero either.
_POSITIVE = {"steps", "validate_every", "devices", "learning_rate", "network_learning_rate", "rate"}
_POSITIVE |= {"held_out", "max_slices", "validation_size", "coils", "noise", "grain", "head_size"}
_CLOSED_GROUPS = ("data", "sampling", "loss", "trainer")
# Users' own config groups may be older than these settings.
_OPTIONAL = {"upgrade", "tuned_stages", "bias"}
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
    """Plain values. `config_dir` adds the user's own groups, laid out like configs/."""
    if config_dir is not None:
        if not config_dir.is_dir():
            raise InputError(f"there is no folder {config_dir}; correct --config-dir")
        quoted = str(config_dir.resolve()).replace("\\", "/").replace("'", "\\'")
        overrides = [*overrides, f"hydra.searchpath=['file://{quoted}']"]
    config = _compose(overrides)
    on_scans = isinstance(config.get("data"), dict) and "max_slices" in config["data"]
    _check(config, _compose(["data=scans"] if on_scans else []), "")
    return config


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
    if isinstance(default, dict) and isinstance(given, dict):
        for name in given.keys() & default.keys():
            _check(given[name], default[name], f"{key}.{name}".lstrip("."))
        if key in _CLOSED_GROUPS and (unknown := given.keys() - default.keys()):
            raise InputError(f"there is no setting {key}.{min(unknown)}; leave it out")
        missing = default.keys() - given.keys() - _OPTIONAL
        if key in ("", *_CLOSED_GROUPS) and missing:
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
