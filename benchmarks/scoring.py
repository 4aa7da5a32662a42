"""Scores of one method on one case, kept on disk so that long studies can be resumed."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from admm_t2star import ReconstructionWarning, Weights, reconstruct
from admm_t2star.io.output.weights import SHIPPED
from benchmarks import bart
from benchmarks.cases import RESULTS, Case

Setting = TypeVar("Setting", Weights, str)
# About as many FISTA steps for each; `joint` takes fewer in an iteration.
MAX_ITERATIONS, MAX_JOINT_ITERATIONS = 80, 260


@dataclass(frozen=True)
class Score:
    r2star: float
    s0: float
    bias: float
    converged: bool | None


def score(case: Case, method: str, setting: Weights | str | None = None) -> Score:
    """`method` is one of ours, with its weights, or "BART", with its regulariser."""
    shipped = SHIPPED.read_bytes() if method == "unrolled" else b""
    key = hashlib.sha256(repr((case.name, method, setting)).encode() + shipped).hexdigest()
    path = RESULTS / "scores" / f"{key[:20]}.json"
    if not path.exists():
        if isinstance(setting, str):
            (r2star, s0, _), converged = bart.pics(case, setting), None
        else:
            with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
                maps = reconstruct(
                    case.kspace,
                    case.echo_times,
                    method=method,
                    weights=setting,
                    max_iterations=MAX_JOINT_ITERATIONS if method == "joint" else MAX_ITERATIONS,
                )
            r2star, s0, converged = maps.r2star, maps.s0, maps.converged
        values = [case.error(r2star), case.s0_error(s0), case.bias(r2star), converged]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(values))
    return Score(*json.loads(path.read_text()))


def best(case: Case, method: str, candidates: Iterable[Setting]) -> Setting:
    return min(candidates, key=lambda setting: score(case, method, setting).r2star)
