"""The LightningDataModules. Each example has a seed of its own, so a resumed run sees the same."""

import typing
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from torch.utils.data import DataLoader, Dataset, Sampler

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.data.findings import Findings, messages
from admm_t2star.data.protocol import Protocol
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.evaluation.cohort import members, scan_sources
from admm_t2star.evaluation.masks import given_array, sampling_mask
from admm_t2star.evaluation.regions import tissue_voxels
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.pipeline.recon.mend.run import mended_scan
from admm_t2star.solvers.batches import collate
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.training.example import AnyExample, Example
from admm_t2star.training.masks import MaskDesign
from admm_t2star.training.scans import AddedScan, ScanExamples
from admm_t2star.training.simulator import Simulator

Scans = Source | Sequence[Source]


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
        per_batch = self.batch_size * (self.trainer.world_size if self.trainer else 1)
        sampler = _NewEachEpoch(self.batches, per_batch, self._position)
        return self._loader(_Draws(partial(_training, self.source, self.seed), 2**62), sampler)

    def val_dataloader(self) -> DataLoader[AnyExample]:
        return self._loader(self._fixed(self.source.validation, self.source.validation_size, 1))

    def _position(self) -> tuple[int, int]:
        """The epoch, and how many of its batches are done."""
        if self.trainer is None:
            return 0, 0
        done = self.trainer.fit_loop.epoch_loop.batch_progress.current.processed  # type: ignore[attr-defined]
        return self.trainer.current_epoch, done if done < self.trainer.num_training_batches else 0

    def _fixed(self, draw: Callable[..., Any], count: int, stream: int) -> "_Draws":
        return _Draws(partial(_seeded, draw, self.seed, stream), count)

    def _loader(self, examples: Any, sampler: Any = None, size: int = 0) -> DataLoader[Any]:
        return DataLoader(
            examples,
            batch_size=size or self.batch_size,  # by name, as Lightning builds it again to predict
            sampler=sampler,
            collate_fn=collate,
            num_workers=self.num_workers,
        )


class SimulatorDataModule(ExampleDataModule):
    """Simulated slices, as in `SimulatedExamples`, with new ones in each epoch.

    As many further slices as validate are the test set.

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

    def test_dataloader(self) -> DataLoader[AnyExample]:
        return self._loader(self._fixed(self.source.validation, self.source.validation_size, 2))

    predict_dataloader = test_dataloader


class ScanDataModule(ExampleDataModule):
    """Slices of your own scans, each under a fresh mask whenever it is drawn.

    Scans are read one at a time and their slices wait on disk, so a cohort may be of any size.
    Without `val_scans`, a quarter of the subjects validate. Each scan is a subject, unless its path
    has a label such as "sub-01". One subject gives a quarter of its scans, or else of its slices,
    and a single slice validates under other masks.

    Args:
        scans: A folder of scan files, one file or k-space array, or a list of these. They are
            fully sampled, unless `self_supervised`.
        echo_times: Seconds, for scans that do not bring their own.
        val_scans: The scans that validate, given like `scans`.
        test_scans: Those for `Trainer.test` and `Trainer.predict`, one slice to a batch. If fully
            sampled, they are undersampled and scored even when training is `self_supervised`.
        rate: The sampling rate of the masks.
        batch_size: Slices in a batch. More than one needs scans of one matrix size.
        batches: Batches in an epoch, in each process.
        seed: Of all that is drawn.
        num_workers: Processes that draw the examples, as in a `DataLoader`.
        max_slices: How many are taken, in each of the three sets of scans: evenly from all, and
            at least one from each.
        sampling: Further settings of the masks, as in configs/sampling/poisson.yaml.
        mask: A sampling mask `([echo,] ky, kz)` or its file, in place of drawn ones.
        tissue_mask: Where the error counts, shaped like the scan's maps; by default it is found.
            Every label counts, but of a smoothed mask only what is above half of its peak.
        self_supervised: Learn from undersampled scans, by holding out some of their samples.
        retained_signal: What coil compression keeps, as in `prepare`.
        singular_value_cut: ESPIRiT's, likewise.
        signal: The signal model of the reference maps; by default one exponential.
        scratch: A folder whose disk takes the slices; by default the system's temporary one.
        mend: Whether each scan's faults are mended first, as in `reconstruct`.
        **reading: As in `reconstruct`.
    """

    source: ScanExamples

    def __init__(
        self,
        scans: Scans,
        echo_times: EchoTimes = None,
        *,
        val_scans: Scans | None = None,
        test_scans: Scans | None = None,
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
        scratch: FilePath | None = None,
        mend: bool = True,
        **reading: Any,
    ) -> None:
        sets = [scan_sources([] if x is None else x) for x in (scans, val_scans, test_scans)]
        cohort = members([source for each in sets for source in each])
        if not sets[0]:
            raise InputError("there is no scan to train on; name a file or a folder")
        if tissue_mask is not None and len(cohort) > 1:
            raise InputError("--tissue-mask describes one scan; give one scan, or no such mask")
        if self_supervised and mask is not None:
            reading["mask"], mask = mask, None
        elif mask is not None:
            mask = sampling_mask(mask, sets[0][0], echo_times, reading)
        tissue = None if tissue_mask is None else tissue_voxels(given_array(tissue_mask))
        design = replace(MaskDesign(rate), **sampling or {})
        folder = None if scratch is None else Path(scratch)
        source = ScanExamples(
            design, self_supervised, mask, retained_signal, signal, singular_value_cut, folder
        )
        added: list[list[AddedScan]] = [[], [], []]
        notes: list[str] = []
        numbers = (number for number, each in enumerate(sets) for _ in each)
        for number, member in zip(numbers, cohort, strict=True):
            with member.named_in_errors(len(cohort) > 1):
                scan = open_scan(member.source, echo_times, **reading)
                scan = mended_scan(scan) if mend else scan
                notes += [f"{member.name}: {note}" for note in messages(scan.findings, "note")]
                count = max_slices // len(sets[number])
                added[number].append(source.add(scan, member.subject, count, tissue, number == 2))
        source.split(added[0], added[1], added[2], tissue)
        source.description += "".join(f".\nNote on {note}" for note in notes)
        for finding in _shared_subjects(added):
            warnings.warn(str(finding), ReconstructionWarning, stacklevel=2)
        super().__init__(source, batch_size, batches, seed, num_workers)

    def test_dataloader(self) -> DataLoader[AnyExample]:
        return self._of_test_scans(self.source.test)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._of_test_scans(self.source.prediction)

    def _of_test_scans(self, draw: Callable[..., Any]) -> DataLoader[Any]:
        if not self.source.test_size:
            raise InputError("this data module has no test set; give it test_scans")
        return self._loader(self._fixed(draw, self.source.test_size, 2), size=1)


def _shared_subjects(sets: Sequence[Sequence[AddedScan]]) -> Findings:
    """Warns of a subject, or a copy of a scan, that is in two of the sets."""
    findings, earlier = Findings(), set[str]()
    for name, scans in zip(("training", "validation", "test"), sets, strict=True):
        if shared := dict.fromkeys(x.subject for x in scans if {x.subject, x.digest} & earlier):
            findings.warn(
                "subject-in-two-sets",
                f"{', '.join(shared)} of the {name} set also trains or chooses the weights, so the "
                f"{name} error may be too low",
                "keep each subject in one set",
            )
        earlier |= {key for scan in scans for key in (scan.subject, scan.digest)}
    return findings


def _rng(*keys: int) -> np.random.Generator:
    return np.random.default_rng(list(keys))


def _training(source: ExampleSource, seed: int, index: int) -> AnyExample:
    return source.training(_rng(seed, 0, index, 0))


def _seeded(draw: Callable[..., Any], seed: int, stream: int, index: int) -> Any:
    return draw(index, _rng(seed, stream, index))


class _Draws(Dataset[Any]):
    def __init__(self, draw: Callable[[int], Any], count: int) -> None:
        self._draw, self._count = draw, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Any:
        return self._draw(range(self._count)[index])


class _NewEachEpoch(Sampler[int]):
    def __init__(
        self, batches: int, per_batch: int, position: Callable[[], tuple[int, int]]
    ) -> None:
        self._count, self._per_batch, self._position = batches * per_batch, per_batch, position

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        # Within an epoch, Lightning resumes with the first indices, so those that are done go last.
        epoch, done = self._position()
        for n in range(self._count):
            yield epoch * self._count + (done * self._per_batch + n) % self._count
