"""The Hydra config of a training run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from admm_t2star.errors import InputError


def compose_config(overrides: Sequence[str], config_dir: Path | None = None) -> dict[str, Any]:
    """Plain values. `config_dir` adds the user's own groups, laid out like configs/."""
    if config_dir is not None:
        if not config_dir.is_dir():
            raise InputError(f"there is no folder {config_dir}; correct --config-dir")
        quoted = str(config_dir.resolve()).replace("\\", "/").replace("'", "\\'")
        overrides = [*overrides, f"hydra.searchpath=['file://{quoted}']"]
    try:
        with hydra.initialize_config_module("admm_t2star.configs", version_base="1.3"):
            config: Any = OmegaConf.to_container(
                hydra.compose("train", list(overrides)), resolve=True
            )
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).partition("Config search path")[0].split())
        raise InputError(f"bad override: {cause}; see docs/training.md for the keys") from error
    _require_numbers(config["trainer"], "trainer", ("steps", "validate_every", "devices"), int)
    _require_numbers(
        config["trainer"], "trainer", ("learning_rate", "network_learning_rate"), float
    )
    _require_numbers(config["sampling"], "sampling", ("rate", "held_out"), float)
    return config


def _require_numbers(group: dict[str, Any], name: str, keys: Sequence[str], kind: type) -> None:
    for key in keys:
        if not (isinstance(group[key], int | kind) and group[key] > 0):
            noun = "whole number" if kind is int else "number"
            raise InputError(f"{name}.{key} is {group[key]!r}; give a positive {noun}")
