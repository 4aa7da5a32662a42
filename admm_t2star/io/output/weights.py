"""The weights file: safetensors, with the model's config and its protocol as metadata."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.solvers.factory import BUILT_IN_PRIORS, build_model
from admm_t2star.solvers.unrolled import UnrolledADMM

FORMAT, VERSION = "admm-t2star weights", 2
SHIPPED = Path(__file__).parents[2] / "default_weights.safetensors"


@dataclass(frozen=True)
class TunedModel:
    """An unrolled model with what is needed to build it again and to say what it suits.

    `trained_on` holds the `Survey.digest` of each scan that it was tuned on.
    """

    model: UnrolledADMM
    config: dict[str, Any]
    protocol: Protocol | None = None
    trained_on: tuple[str, ...] = ()


def checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def save_weights(path: Path, tuned: TunedModel) -> None:
    tensors = {name: value.cpu().contiguous() for name, value in tuned.model.state_dict().items()}
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "model": json.dumps(tuned.config),
        "protocol": json.dumps(asdict(tuned.protocol) if tuned.protocol else None),
        "trained_on": json.dumps(tuned.trained_on),
        "sha256": checksum(tensors),
    }
    with atomic_file(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def load_weights(path: Path = SHIPPED, trusted_prior: str | None = None) -> TunedModel:
    """Read a weights file. A prior from outside the package is imported only if it is trusted."""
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
        target = config["prior"]["_target_"]
        if target not in (*BUILT_IN_PRIORS, trusted_prior):
            raise InputError(
                f"{path} needs the prior {target}; if you trust that code, add --prior {target} "
                "(to train, select its model config)"
            )
        model = build_model(config)
        model.load_state_dict(tensors)
        scans = tuple(json.loads(metadata.get("trained_on", "[]")))
        return TunedModel(model.eval(), config, Protocol(**protocol) if protocol else None, scans)
    except InputError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path} is damaged or is no weights file ({cause}); copy it again, or train anew"
        ) from error


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(f"{path} is not from admm-t2star; give a file that `train` wrote")
    if int(metadata["version"]) > VERSION:
        raise InputError(f"{path} has format version {metadata['version']}; upgrade admm-t2star")
