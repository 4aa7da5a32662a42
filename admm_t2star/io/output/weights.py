"""The weights file: safetensors, with the model's config and its protocol as metadata."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.io.output.model_config import build_model, describe_model
from admm_t2star.solvers.unrolled import UnrolledADMM

FORMAT, VERSION = "admm-t2star weights", 4
SHIPPED = Path(__file__).parents[2] / "default_weights.safetensors"


@dataclass(frozen=True)
class TunedModel:
    """An unrolled model, and the protocol that it was tuned for.

    `trained_on` holds the `Survey.digest` of each scan that it was tuned on, and `config` is
    what it was built from.
    """

    model: UnrolledADMM
    protocol: Protocol | None = None
    trained_on: tuple[str, ...] = ()
    config: dict[str, Any] | None = None


def checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def save_weights(path: Path, tuned: TunedModel) -> None:
    # Tied weights share their memory, which safetensors refuses. The model ties them again itself.
    state = tuned.model.state_dict()
    tensors = {name: value.cpu().contiguous().clone() for name, value in state.items()}
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "model": json.dumps(describe_model(tuned.model)),
        "protocol": json.dumps(asdict(tuned.protocol) if tuned.protocol else None),
        "trained_on": json.dumps(tuned.trained_on),
        "sha256": checksum(tensors),
    }
    with atomic_file(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def load_weights(path: Path = SHIPPED, trusted: Collection[str] = (), **parts: Any) -> TunedModel:
    """Read a weights file. `build_model` explains `trusted` and `parts`."""
    if not path.is_file():
        raise InputError(f"there is no weights file {path}; give the weights.safetensors of a run")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if checksum(tensors) != metadata["sha256"]:
            raise ValueError("its checksum differs")
        config, protocol = json.loads(metadata["model"]), json.loads(metadata["protocol"])
        model = build_model(config, trusted, **parts)
        if any(tensor.dtype == torch.float64 for tensor in tensors.values()):
            model.double()
        model.load_state_dict(_with_own_values(tensors, model, parts))
        scans = tuple(json.loads(metadata.get("trained_on", "[]")))
        return TunedModel(model.eval(), Protocol(**protocol) if protocol else None, scans, config)
    except InputError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path} is damaged or is no weights file ({cause}); copy it again, or train anew"
        ) from error


def _with_own_values(
    stored: dict[str, Tensor], model: UnrolledADMM, given: Collection[str]
) -> dict[str, Tensor]:
    """The state to load. A part that was given keeps its values, unless the file has its names."""
    for part in given:
        own, theirs = (
            {name: value for name, value in state.items() if name.startswith(f"{part}.")}
            for state in (model.state_dict(), stored)
        )
        if own and own.keys() == theirs.keys():
            if any(own[name].shape != theirs[name].shape for name in own):
                raise InputError(f"the file's {part} has other sizes; give one of the same sizes")
        else:
            stored = {name: value for name, value in stored.items() if name not in theirs} | own
    return stored


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(f"{path} is not from admm-t2star; give a file that `train` wrote")
    if int(metadata["version"]) > VERSION:
        raise InputError(f"{path} has format version {metadata['version']}; upgrade admm-t2star")
