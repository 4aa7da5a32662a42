"""Training examples cut from the user's own scans."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.calibration.espirit import CROP
from admm_t2star.data.protocol import Protocol
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.evaluation.masks import for_each_echo
from admm_t2star.evaluation.reference import (
    by_slice,
    is_reference,
    reference_and_region,
    require_reference,
    spread,
)
from admm_t2star.io.read import require_mappable
from admm_t2star.pipeline.models.mapping import mapping_of
from admm_t2star.pipeline.recon.run import protocol_of, sampling_rate
from admm_t2star.pipeline.recon.slices import SliceData, calibrate, read_slices
from admm_t2star.pipeline.recon.survey import survey_scan
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.training.example import AnyExample, Example, HeldOutExample
from admm_t2star.training.masks import MaskDesign, mirrored, never_held_out
from admm_t2star.training.stored_list import Item, StoredList

_LEAST_TISSUE = 0.01
_VALIDATION_EXAMPLES = 2


@dataclass(frozen=True)
class _Slice:
    """Samples with their sensitivities in place, and, if supervised, what they should give."""

    data: SliceData
    coil_sets: torch.Tensor | None
    reference: Solution | None = None
    tissue: torch.Tensor | None = None

    def problem(self, mask: np.ndarray) -> Problem:
        kept = mask.ravel()[self.data.positions]
        part = replace(
            self.data, positions=self.data.positions[kept], samples=self.data.samples[kept]
        )
        return replace(calibrate(part, CROP).problem, coil_sets=self.coil_sets)


@dataclass(frozen=True)
class AddedScan:
    """What stays in memory of a scan: its `slices` are their places on disk."""

    subject: str
    digest: str
    protocol: Protocol
    slices: range


class ScanExamples:
    """Slices of the user's scans, kept on disk, under a fresh mask at each draw.

    Call `add` for each scan, and then `split`.

    Args:
        design: How masks are drawn.
        self_supervised: Learn to predict held-out samples instead of reference maps.
        sampling_mask: The user's mask, in place of drawn ones.
        retained_signal: What coil compression keeps; the best weights depend on it.
        signal: The signal model of the reference maps; by default one exponential.
        singular_value_cut: ESPIRiT's, as in `prepare`.
        scratch: The folder whose disk takes the slices.
    """

    def __init__(
        self,
        design: MaskDesign,
        self_supervised: bool = False,
        sampling_mask: np.ndarray | None = None,
        retained_signal: float = RETAINED_SIGNAL,
        signal: SignalModel | None = None,
        singular_value_cut: float = LOW_SINGULAR_VALUE_CUT,
        scratch: Path | None = None,
    ) -> None:
        self._design, self._self_supervised, self._mask = design, self_supervised, sampling_mask
        self._mapping, self._cut = mapping_of(signal), singular_value_cut
        self._retained, self._scratch = retained_signal, scratch
        self._slices: StoredList[_Slice] = StoredList(scratch)
        self._hash, self._mask_as_given = hashlib.sha256(), sampling_mask
        self._scores_centre = True

    def add(
        self,
        scan: Scan,
        subject: str,
        count: int,
        tissue_mask: np.ndarray | None = None,
        for_test: bool = False,
    ) -> AddedScan:
        """Stores up to `count` slices, evenly over those that hold signal, and at least one.

        Args:
            tissue_mask: The user's, shaped like the scan's maps.
            for_test: Whether the scan has no part in training.
        """
        require_mappable(scan)
        supervised = not self._self_supervised or (for_test and is_reference(scan))
        rate = self._checked_rate(scan) if supervised else sampling_rate(scan)
        self._mapping.check_training_scan(scan)
        survey, first = survey_scan(scan, self._retained), len(self._slices)
        tissue = None if tissue_mask is None else by_slice(tissue_mask != 0, scan, "--tissue-mask")
        usable = [i for i in sorted(survey.transforms) if tissue is None or tissue[i].any()]
        digest = hashlib.sha256() if for_test else self._hash
        digest.update(survey.digest.encode() + np.asarray(scan.echo_times).tobytes())
        for data in read_slices(scan, survey, spread(usable, count), self._scratch):
            inside = None if tissue is None else tissue[data.index]
            if item := self._prepared(data, supervised, inside):
                self._slices.append(item)
            digest.update(b"" if data.maps is None else data.maps.tobytes())
        places = range(first, len(self._slices))
        return AddedScan(subject, survey.digest, protocol_of(scan, survey, rate), places)

    def split(
        self,
        scans: Sequence[AddedScan],
        validation: Sequence[AddedScan] = (),
        test: Sequence[AddedScan] = (),
        tissue_mask: np.ndarray | None = None,
    ) -> None:
        """With no scans for `validation`, a quarter of the subjects, scans or slices validate."""
        for name, given in (("training", scans), ("validation", validation), ("test", test)):
            if given and not _slices_of(given):
                raise InputError(
                    f"no slice for {name} has tissue that decays; check the scan and --tissue-mask"
                )
        seen = [*scans, *validation]
        self.trained_on = tuple(scan.digest for scan in seen)
        self.protocol = Protocol.spanning([scan.protocol for scan in seen])
        self._test, self._all = _slices_of(test), _slices_of(scans)
        self.test_size = len(self._test)
        digest = vars(self).pop("_hash")  # it cannot be pickled
        for mask in (self._mask_as_given, tissue_mask):
            digest.update(b"" if mask is None else mask.tobytes())
        digest.update(f"{len(validation)} validate".encode() if validation else b"")
        self.digest = digest.hexdigest()
        self._hold(*self._validating(scans, validation))

    def as_released(self) -> bool:
        """Validates as release f028101 did, since its checkpoints hold the best loss so far.

        It took every fourth slice of all scans, and its self-supervised loss lacked the centre.
        Returns whether that is a change.
        """
        self._scores_centre, own = False, self._validation
        self._hold(_quarter(self._all))
        return self._self_supervised or self._validation != own

    def training(self, rng: np.random.Generator) -> AnyExample:
        item = self._slices[self._training[rng.integers(len(self._training))]]
        if not self._self_supervised:
            return self._supervised(item, self._mask, rng)
        visible = ~self._validation_samples(item)
        return self._held_out(item, self._design.hold_out(item.data, rng) & visible, visible)

    def validation(self, index: int, rng: np.random.Generator) -> AnyExample:
        item = self._slices[self._validation[index % len(self._validation)]]
        return self._scored(item, None if self._mask is None else mirrored(self._mask), rng)

    def test(self, index: int, rng: np.random.Generator) -> AnyExample:
        return self._scored(self._slices[self._test[index]], self._mask, rng)

    def prediction(self, index: int, rng: np.random.Generator) -> Problem:
        """A test slice as `test` undersamples it, or with all samples if it is undersampled."""
        item = self._slices[self._test[index]]
        if item.reference is None:
            return item.problem(np.ones(item.data.sample_shape, bool))
        return self._supervised(item, self._mask, rng).problem

    def _validating(
        self, scans: Sequence[AddedScan], given: Sequence[AddedScan]
    ) -> tuple[list[int], str]:
        """The slices that validate, and whose they are in words."""
        usable = [scan for scan in scans if scan.slices]
        chosen = set(_quarter(list(dict.fromkeys(scan.subject for scan in usable))))
        if held := given or [scan for scan in usable if scan.subject in chosen]:
            return _slices_of(held), f" of {len({scan.subject for scan in held})} subject(s)"
        return _slices_of(_quarter(usable)) or _quarter(self._all), ""

    def _hold(self, held: list[int], whose: str = "") -> None:
        """These slices validate, and all others train. With none, the one slice does both."""
        self._training, self._validation = sorted({*self._all} - {*held}), held or self._all
        self.validation_size = max(len(self._validation), _VALIDATION_EXAMPLES)
        if self._self_supervised and not held:
            self.validation_size = 1
        self.description = (
            f"{len(self._training)} slice(s), validated on "
            + (f"{len(held)} other slice(s){whose}" if held else "the same slice")
            + (" with samples held out" if self._self_supervised else " under other masks")
        )

    def _scored(
        self, item: _Slice, mask: np.ndarray | None, rng: np.random.Generator
    ) -> AnyExample:
        if item.reference is not None:
            return self._supervised(item, mask, rng)
        return self._held_out(item, self._validation_samples(item), True)

    def _supervised(
        self, item: _Slice, mask: np.ndarray | None, rng: np.random.Generator
    ) -> Example:
        assert item.reference is not None and item.tissue is not None
        mask = self._design.undersample(item.data, rng) if mask is None else mask
        problem = item.problem(np.broadcast_to(mask, item.data.sample_shape))
        return Example(problem, item.reference, item.tissue)

    def _held_out(
        self, item: _Slice, target: np.ndarray, visible: np.ndarray | bool
    ) -> HeldOutExample:
        centre = never_held_out(item.data) if self._scores_centre else None
        kept = None if centre is None else item.problem(centre)
        return HeldOutExample(item.problem(visible & ~target), item.problem(target), kept)

    def _validation_samples(self, item: _Slice) -> np.ndarray:
        """The samples that validation predicts. They are hidden from every training step."""
        design = replace(self._design, held_out=self._design.held_out / 2)
        return design.hold_out(item.data, np.random.default_rng(0))

    def _checked_rate(self, scan: Scan) -> float:
        """The sampling rate that a fully sampled scan will be undersampled to."""
        require_reference(scan, "give a fully sampled scan, or add --self-supervised")
        if self._mask is None:
            return self._design.rate
        self._mask = for_each_echo(self._mask, scan)
        return float(self._mask.mean())

    def _prepared(
        self, data: SliceData, supervised: bool, tissue: np.ndarray | None
    ) -> _Slice | None:
        """The slice, or None if it has too little tissue."""
        problem = calibrate(data, CROP, cut=self._cut).problem
        data = replace(data, maps=problem.encoding.maps[0].numpy())
        if not supervised:
            return _Slice(data, problem.coil_sets)
        reference, inside = reference_and_region(problem, tissue, self._mapping)
        least = _LEAST_TISSUE if tissue is None else 0
        if not inside.float().mean() > least:
            return None
        return _Slice(data, problem.coil_sets, reference, inside)


def _slices_of(scans: Iterable[AddedScan]) -> list[int]:
    return [place for scan in scans for place in scan.slices]


def _quarter(items: list[Item]) -> list[Item]:
    """Every fourth, with the middle one among them; none of a single one."""
    return items[len(items) // 2 % 4 :: 4] if len(items) > 1 else []
