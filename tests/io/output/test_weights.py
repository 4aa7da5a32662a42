import json

import pytest
import safetensors.torch
import torch

from admm_t2star import InputError, load_model
from admm_t2star.io.output.weights import VERSION
from tests.support import WEIGHTS_2


def rewritten(path, **changes):
    with safetensors.safe_open(WEIGHTS_2, "pt") as file:
        metadata = file.metadata()
    safetensors.torch.save_file(safetensors.torch.load_file(WEIGHTS_2), path, metadata | changes)


def flip_a_bit(path):
    content = bytearray(WEIGHTS_2.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_bytes(WEIGHTS_2.read_bytes()[:-10]), "damaged"),
        (flip_a_bit, "checksum"),
        (lambda path: torch.save({"a": torch.ones(1)}, path), "no weights file"),
        (lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not from admm"),
        (lambda path: rewritten(path, version=str(VERSION + 1)), "upgrade"),
        (lambda path: rewritten(path, model=json.dumps({"prior": {"_target_": "a.B"}})), "trust"),
    ],
)
def test_bad_files_are_refused(tmp_path, make, words):
    make(tmp_path / "weights")
    with pytest.raises(InputError, match=words):
        load_model(tmp_path / "weights")
