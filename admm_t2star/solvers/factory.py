"""Building an unrolled model from its config, as Hydra composes it and a weights file stores it."""

import importlib
from collections.abc import Mapping
from typing import Any

from torch import nn

from admm_t2star.errors import InputError
from admm_t2star.solvers.admm import Weights
from admm_t2star.solvers.priors.coherent import PhaseCoherentPrior
from admm_t2star.solvers.priors.magnitude import MagnitudePrior
from admm_t2star.solvers.unrolled import UnrolledADMM

BUILT_IN_PRIORS: dict[str, type[nn.Module]] = {
    "admm_t2star.PhaseCoherentPrior": PhaseCoherentPrior,
    "admm_t2star.MagnitudePrior": MagnitudePrior,
}


def build_model(config: Mapping[str, Any]) -> UnrolledADMM:
    """`config` holds the arguments of `UnrolledADMM`; its prior names a class in `_target_`."""
    arguments, prior = dict(config), dict(config["prior"])
    prior_class = _prior_class(prior.pop("_target_"))
    if prior_class is PhaseCoherentPrior and config.get("solver") != "fista":
        prior.setdefault("steered", config.get("steered", False))
    try:
        arguments["prior"] = prior_class(**prior)
        arguments["weights"] = Weights(**config.get("weights", {}))
        return UnrolledADMM(**arguments)
    except TypeError as error:
        raise InputError(f"the model's config does not fit: {error}; correct it") from error


def _prior_class(target: str) -> type[nn.Module]:
    if target in BUILT_IN_PRIORS:
        return BUILT_IN_PRIORS[target]
    module, _, name = target.rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"cannot import the prior {target} ({error}); put its module on PYTHONPATH"
        ) from error
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"the prior {target} is not a class; name a subclass of torch.nn.Module")
    return found
