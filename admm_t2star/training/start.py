"""The model that a training run starts from."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.io.output.weights import SHIPPED, TunedModel, load_weights
from admm_t2star.solvers.conditions import OWN_SHARE
from admm_t2star.solvers.factory import build_model
from admm_t2star.solvers.priors.refiner import Refiner
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.training.config import compose_config


def starting_point(config: dict[str, Any], start: Path | None) -> TunedModel:
    wanted = config["model"]
    if start is None:
        if config["pretrained"] and (stored := load_weights(SHIPPED)).config == wanted:
            return stored
        return TunedModel(build_model(wanted), wanted)
    stored = load_weights(start, wanted["prior"]["_target_"])
    if config.get("upgrade") and not stored.model.steered:
        return TunedModel(_upgraded(stored.model, wanted), wanted, trained_on=stored.trained_on)
    default = compose_config([])["model"]
    if any(
        value not in (stored.config.get(key), default.get(key)) for key, value in wanted.items()
    ):
        raise InputError(f"{start} holds another model; leave out the model's settings")
    return stored


@torch.no_grad()
def _upgraded(old: UnrolledADMM, wanted: dict[str, Any]) -> UnrolledADMM:
    """A steered model with all that `old` learned, but for λ and ρ, which act differently there."""
    new = build_model(wanted)
    if not new.steered or (len(old.stages), type(old.prior)) != (len(new.stages), type(new.prior)):
        raise InputError("upgrade=true needs weights of the same prior and stages; leave it out")
    before, after = (getattr(model.prior, "refiner", None) for model in (old, new))
    for name, stored in old.named_parameters():
        if name.startswith(("log_weights.lam.", "log_weights.rho.")):
            continue
        target = new.get_parameter(name)
        source = stored / OWN_SHARE if name.endswith("response") else stored
        if isinstance(before, Refiner) and isinstance(after, Refiner) and ".log_gains." in name:
            layers = source.split(before.gain_sizes, 1), target.split(after.gain_sizes, 1)
            for pair in zip(*layers, strict=True):
                _copy_into_corner(*pair)
        elif name.endswith("enter.kernel"):  # its input channels vary fastest
            target.zero_()
            _copy_into_corner(source.unflatten(1, (9, -1)), target.unflatten(1, (9, -1)))
        else:
            _copy_into_corner(source, target)
    return new


def _copy_into_corner(source: Tensor, target: Tensor) -> None:
    if any(old > new for old, new in zip(source.shape, target.shape, strict=True)):
        raise InputError("upgrade=true cannot make a model smaller; give the sizes that it has")
    target[tuple(map(slice, source.shape))] = source
