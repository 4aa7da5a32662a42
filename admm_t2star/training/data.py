"""Examples as Lightning wants them: seeded by step, so that a resumed run sees the same ones."""

import typing
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader

from admm_t2star.data.protocol import Protocol
from admm_t2star.operators.encoding import Encoding
from admm_t2star.training.example import Example


class Examples(typing.Protocol):
    """A source of examples: the simulator, or the user's scans."""

    @property
    def protocol(self) -> Protocol: ...
    @property
    def description(self) -> str: ...
    @property
    def digest(self) -> str: ...
    @property
    def trained_on(self) -> tuple[str, ...]: ...
    @property
    def validation_size(self) -> int: ...

    def training(self, rng: np.random.Generator) -> Example: ...
    def validation(self, index: int, rng: np.random.Generator) -> Example: ...


class ExampleData(lightning.LightningDataModule):
    """An epoch is the steps between two validations; each process takes one example a step."""

    def __init__(self, examples: Examples, seed: int, steps: int, validate_every: int) -> None:
        super().__init__()
        self._examples, self._seed = examples, seed
        self._steps, self._validate_every = steps, validate_every

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        first, rank = self.trainer.current_epoch * self._validate_every, self.trainer.global_rank
        steps = range(first, min(first + self._validate_every, self._steps))
        return _loader(
            steps, lambda step: (step, self._examples.training(self._rng(0, step, rank)))
        )

    def val_dataloader(self) -> DataLoader[Any]:
        # Every process scores all of them, so all agree on the best weights without a message.
        indices = range(self._examples.validation_size)
        return _loader(indices, lambda index: self._examples.validation(index, self._rng(1, index)))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return _moved(batch, device)

    def _rng(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *keys])


def _loader(keys: range, draw: Callable[[Any], Any]) -> DataLoader[Any]:
    return DataLoader(keys, batch_size=None, collate_fn=draw)  # type: ignore[arg-type]


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, torch.Tensor | Encoding):
        return value.to(device)
    if isinstance(value, tuple):
        return tuple(_moved(item, device) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{f.name: _moved(getattr(value, f.name), device) for f in fields(value)}
        )
    return value
