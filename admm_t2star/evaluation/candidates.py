"""The methods and weights that an evaluation compares."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.pipeline.api import FilePath
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.recon.method import Method, Settings, Stopping, choose_method
from admm_t2star.solvers.priors.magnitude import MagnitudePrior
from admm_t2star.solvers.unrolled import UnrolledADMM

SHIPPED = "shipped"
GivenWeights = FilePath | UnrolledADMM | None


@dataclass(frozen=True)
class Candidate:
    """The settings that `recon` would be given, the method they choose, and the weights' name."""

    settings: Settings
    method: Method
    weights: str


def candidates(
    methods: Sequence[str], weights: Sequence[GivenWeights], shared: Settings
) -> list[Candidate]:
    """Each method with each of the weights that suit it, checked before any of them runs."""
    if "reference" in methods:
        raise InputError(
            "the reference is what the others are scored against; name another --method"
        )
    named = _named(weights or [None])

    def candidate(method: str, name: str, given: Path | UnrolledADMM | None) -> Candidate:
        settings = replace(shared, method=method, weights=given)
        if method == "unrolled" and len(methods) > 1:
            settings = replace(settings, stopping=Stopping())  # meant for the exact ones
        return Candidate(settings, choose_method(settings, fully_sampled=False), name)

    found = []
    for method in methods:
        if method == "unrolled":
            found += [candidate(method, *item) for item in named.items()]
            continue
        suited = {"default" if given is None else name: given for name, given in named.items()}
        if "unrolled" in methods:  # weights of another prior than the paper's are meant for it
            suited = {n: w for n, w in suited.items() if w is None or _has_papers_prior(w, shared)}
        found += [candidate(method, *item) for item in (suited or {"default": None}).items()]
    return found


def shared_mapping(compared: Sequence[Candidate], scan: Scan) -> SignalMapping:
    """The one signal model of all candidates, by which the reference is fitted too."""
    first, *others = (
        each.method.for_scan(each.settings.signal, scan, Findings()).mapping for each in compared
    )
    if any(other.describe() != first.describe() for other in others):
        raise InputError(
            "these weights have different signal models, and so no one reference; choose one "
            "model for all with --signal"
        )
    return first


def _has_papers_prior(weights: Path | UnrolledADMM, shared: Settings) -> bool:
    model = choose_method(replace(shared, method="unrolled", weights=weights), False).model
    return model is not None and isinstance(model.prior, MagnitudePrior)


def _named(weights: Sequence[GivenWeights]) -> dict[str, Path | UnrolledADMM | None]:
    names = short_names([SHIPPED if given is None else given for given in weights], "model")
    named: dict[str, Path | UnrolledADMM | None] = {}
    for name, given in zip(names, weights, strict=True):
        if given is None or given == SHIPPED:
            named[SHIPPED] = None
        else:
            named[name] = Path(given) if isinstance(given, str | PathLike) else copy.deepcopy(given)
    return named


def short_names(items: Sequence[object], noun: str) -> list[str]:
    """Files by as much of their paths' ends as tells them apart, and the others by number."""
    paths = {Path(item).parts for item in items if isinstance(item, str | PathLike)}
    depth = 1
    while len({parts[-depth:] for parts in paths}) < len(paths):
        depth += 1
    return [
        "/".join(Path(item).parts[-depth:]) if isinstance(item, str | PathLike) else f"{noun} {n}"
        for n, item in enumerate(items, 1)
    ]
