"""The LightningDataModules. Each example has a seed of its own, so a resumed run sees the same."""

import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from torch.utils.data import DataLoader, Dataset, Sampler

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError
from admm_t2star.evaluation.masks import given_array, sampling_mask
from admm_t2star.evaluation.regions import tissue_voxels
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.solvers.batches import collate
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.training.example import AnyExample, Example
from admm_t2star.training.masks import MaskDesign
from admm_t2star.training.scans import ScanExamples
from admm_t2star.training.simulator import Simulator

_SCAN_SUFFIXES = (".npz", ".npy", ".h5", ".hdf5", ".mrd", ".dat", ".mat", ".cfl")


class ExampleSource(typing.Protocol):
    """The simulator, or the user's scans."""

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

    def training(self, rng: np.random.Generator) -> AnyExample: ...
    def validation(self, index: int, rng: np.random.Generator) -> AnyExample: ...


class SimulatedExamples(Dataset[Example]):
    """A data set of simulated slices, each with an object, coils, echo times and mask of its own.

    Give a `DataLoader` `collate_fn=collate`.

    Args:
        size: The side of each slice, in voxels.
        length: How many examples there are.
        seed: Example n is the same whenever this is.
        signal: The signal model of the reference maps; by default one exponential. Under a
            `WaterFat`, the examples are bodies with fat at its field strength.
        **ranges: Any setting of configs/data/simulator.yaml, such as `rate=(0.1, 0.2)`.
    """

    def __init__(self, size: int = 72, length: int = 1000, seed: int = 0, **ranges: Any) -> None:
        self.simulator, self.length, self.seed = Simulator.of(size=size, **ranges), length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Example:
        return self.simulator.training(_rng(self.seed, 0, range(self.length)[index], 0))


class ExampleDataModule(lightning.LightningDataModule):
    """Draws new training examples in each epoch, and the same validation examples.

    Args:
        source: Where they come from.
        batch_size: Slices in a batch.
        batches: Batches in an epoch, in each process.
        seed: Of all that is drawn.
        num_workers: Processes that draw the examples, as in a `DataLoader`.
    """

    def __init__(
        self,
        source: ExampleSource,
        batch_size: int = 1,
        batches: int = 100,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.source, self.batch_size, self.batches = source, batch_size, batches
        self.seed, self.num_workers = seed, num_workers

    def train_dataloader(self) -> DataLoader[AnyExample]:
        count = self.batches * self.batch_size * (self.trainer.world_size if self.trainer else 1)
        return self._loader(_Draws(self.source, self.seed, None), _NewEachEpoch(count, self._epoch))

    def val_dataloader(self) -> DataLoader[AnyExample]:
        return self._loader(_Draws(self.source, self.seed, self.source.validation_size), None)

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def _loader(self, examples: Any, sampler: Any) -> DataLoader[AnyExample]:
        options = {"collate_fn": collate, "num_workers": self.num_workers}
        return DataLoader(examples, self.batch_size, sampler=sampler, **options)  # type: ignore[arg-type]


class SimulatorDataModule(ExampleDataModule):
    """Simulated slices, as in `SimulatedExamples`, with new ones in each epoch.

    Args:
        batch_size: Slices in a batch.
        batches: Batches in an epoch, in each process.
        seed: Of all that is drawn.
        num_workers: Processes that simulate, as in a `DataLoader`.
        signal: With `WaterFat`, the examples are bodies with fat, at its field strength.
        **ranges: Any setting of configs/data/simulator.yaml.
    """

    def __init__(
        self,
        batch_size: int = 1,
        batches: int = 100,
        seed: int = 0,
        num_workers: int = 0,
        signal: SignalModel | None = None,
        **ranges: Any,
    ) -> None:
        source = Simulator.of(signal=signal, **ranges)
        super().__init__(source, batch_size, batches, seed, num_workers)


class ScanDataModule(ExampleDataModule):
    """Slices of your own scans, each under a fresh mask whenever it is drawn.

    A quarter of the slices validate. A single slice validates under other masks.

    Args:
        scans: A folder of scan files, one file or k-space array, or a list of these. They are
            fully sampled, unless `self_supervised`.
        echo_times: Seconds, for scans that do not bring their own.
        rate: The sampling rate of the masks.
        batch_size: Slices in a batch. More than one needs scans of one matrix size.
        batches: Batches in an epoch, in each process.
        seed: Of all that is drawn.
        num_workers: Processes that draw the examples, as in a `DataLoader`.
        max_slices: How many are taken, evenly from all scans and at least one from each.
        sampling: Further settings of the masks, as in configs/sampling/poisson.yaml.
        mask: A sampling mask `([echo,] ky, kz)` or its file, in place of drawn ones.
        tissue_mask: Where the error counts, shaped like the scan's maps; by default it is found.
            Every label counts, but of a smoothed mask only what is above half of its peak.
        self_supervised: Learn from undersampled scans, by holding out some of their samples.
        retained_signal: What coil compression keeps, as in `prepare`.
        singular_value_cut: ESPIRiT's, likewise.
        signal: The signal model of the reference maps; by default one exponential.
        **reading: As in `reconstruct`.
    """

    def __init__(
        self,
        scans: Source | Sequence[Source],
        echo_times: EchoTimes = None,
        *,
        rate: float = 0.1,
        batch_size: int = 1,
        batches: int = 10,
        seed: int = 0,
        num_workers: int = 0,
        max_slices: int = 12,
        sampling: dict[str, Any] | None = None,
        mask: np.ndarray | FilePath | None = None,
        tissue_mask: np.ndarray | FilePath | None = None,
        self_supervised: bool = False,
        retained_signal: float = RETAINED_SIGNAL,
        singular_value_cut: float = LOW_SINGULAR_VALUE_CUT,
        signal: SignalModel | None = None,
        **reading: Any,
    ) -> None:
        sources = scan_sources(scans)
        if self_supervised and mask is not None:
            reading["mask"], mask = mask, None
        elif mask is not None:
            mask = sampling_mask(mask, sources[0], echo_times, reading)
        source = ScanExamples(
            [open_scan(source, echo_times, **reading) for source in sources],
            replace(MaskDesign(rate), **sampling or {}),
            max_slices,
            self_supervised,
            mask,
            None if tissue_mask is None else tissue_voxels(given_array(tissue_mask)),
            retained_signal,
            signal,
            singular_value_cut,
        )
        super().__init__(source, batch_size, batches, seed, num_workers)


def scan_sources(scans: Source | Sequence[Source]) -> list[Source]:
    """With each folder replaced by the scan files in it."""
    found: list[Any] = []
    for source in scans if isinstance(scans, list | tuple) else [scans]:
        if not (isinstance(source, str | PathLike) and Path(source).is_dir()):
            found.append(source)
            continue
        files = [
            p for p in sorted(Path(source).glob("[!.]*")) if p.suffix.lower() in _SCAN_SUFFIXES
        ]
        if not files:
            raise InputError(
                f"{source} holds no scan; give files that end in {', '.join(_SCAN_SUFFIXES)}"
            )
        found += files
    return found


def _rng(*keys: int) -> np.random.Generator:
    return np.random.default_rng(list(keys))


class _Draws(Dataset[AnyExample]):
    """Training examples without end, or this many validation examples."""

    def __init__(self, source: ExampleSource, seed: int, validation: int | None) -> None:
        self._source, self._seed, self._validation = source, seed, validation

    def __len__(self) -> int:
        return self._validation or 2**62

    def __getitem__(self, index: int) -> AnyExample:
        if self._validation is None:
            return self._source.training(_rng(self._seed, 0, index, 0))
        return self._source.validation(index, _rng(self._seed, 1, index))


class _NewEachEpoch(Sampler[int]):
    def __init__(self, count: int, epoch: Callable[[], int]) -> None:
        self._count, self._epoch = count, epoch

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        first = self._epoch() * self._count
        yield from range(first, first + self._count)
