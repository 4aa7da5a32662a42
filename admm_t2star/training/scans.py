"""Training examples cut from the user's own scans."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from admm_t2star.training.masks import MaskDesign, mirrored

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


class ScanExamples:
    """Slices of the user's scans, under a fresh mask at each draw.

    Args:
        scans: Fully sampled, unless `self_supervised`.
        design: How masks are drawn.
        max_slices: Taken from all scans together, evenly over those that hold signal.
        self_supervised: Learn to predict held-out samples instead of reference maps.
        sampling_mask: The user's mask, in place of drawn ones.
        tissue_mask: The user's tissue mask, shaped like the output maps of the one scan.
        retained_signal: What coil compression keeps; the best weights depend on it.
        signal: The signal model of the reference maps; by default one exponential.
        singular_value_cut: ESPIRiT's, as in `prepare`.
    """

    def __init__(
        self,
        scans: Sequence[Scan],
        design: MaskDesign,
        max_slices: int,
        self_supervised: bool = False,
        sampling_mask: np.ndarray | None = None,
        tissue_mask: np.ndarray | None = None,
        retained_signal: float = RETAINED_SIGNAL,
        signal: SignalModel | None = None,
        singular_value_cut: float = LOW_SINGULAR_VALUE_CUT,
    ) -> None:
        if tissue_mask is not None and len(scans) > 1:
            raise InputError("--tissue-mask describes one scan; give one scan, or no such mask")
        self._design, self._self_supervised, self._mask = design, self_supervised, sampling_mask
        self._mapping, self._cut = mapping_of(signal), singular_value_cut
        slices, protocols, digest = [], [], hashlib.sha256()
        self.trained_on: tuple[str, ...] = ()
        for scan in scans:
            rate = self._checked_rate(scan)
            self._mapping.check_training_scan(scan)
            survey = survey_scan(scan, retained_signal)
            self.trained_on += (survey.digest,)
            protocols.append(protocol_of(scan, survey, rate))
            digest.update(survey.digest.encode() + np.asarray(scan.echo_times).tobytes())
            tissue = None
            if tissue_mask is not None:
                tissue = by_slice(tissue_mask != 0, scan, "--tissue-mask")
            usable = [i for i in sorted(survey.transforms) if tissue is None or tissue[i].any()]
            for data in read_slices(scan, survey, spread(usable, max_slices // len(scans))):
                slices += self._prepared(data, None if tissue is None else tissue[data.index])
                digest.update(b"" if data.maps is None else data.maps.tobytes())
        if not slices:
            raise InputError("no slice has tissue that decays; check the scan and --tissue-mask")
        for mask in (sampling_mask, tissue_mask):
            digest.update(b"" if mask is None else mask.tobytes())
        self.protocol, self.digest = Protocol.spanning(protocols), digest.hexdigest()
        held = set(range(len(slices) // 2 % 4, len(slices), 4)) if len(slices) > 1 else set()
        self._training = [item for index, item in enumerate(slices) if index not in held]
        self._validation = [slices[index] for index in sorted(held)] or slices
        self.validation_size = max(len(self._validation), _VALIDATION_EXAMPLES)
        if self_supervised and not held:
            self.validation_size = 1
        self.description = (
            f"{len(self._training)} slice(s), validated on "
            + (f"{len(held)} other slice(s)" if held else "the same slice")
            + (" with samples held out" if self_supervised else " under other masks")
        )

    def training(self, rng: np.random.Generator) -> AnyExample:
        item = self._training[rng.integers(len(self._training))]
        if not self._self_supervised:
            return self._supervised(item, self._mask, rng)
        visible = ~self._validation_samples(item)
        target = self._design.hold_out(item.data, rng) & visible
        return HeldOutExample(item.problem(visible & ~target), item.problem(target))

    def validation(self, index: int, rng: np.random.Generator) -> AnyExample:
        item = self._validation[index % len(self._validation)]
        if not self._self_supervised:
            return self._supervised(item, None if self._mask is None else mirrored(self._mask), rng)
        target = self._validation_samples(item)
        return HeldOutExample(item.problem(~target), item.problem(target))

    def _supervised(
        self, item: _Slice, mask: np.ndarray | None, rng: np.random.Generator
    ) -> AnyExample:
        assert item.reference is not None and item.tissue is not None
        mask = self._design.undersample(item.data, rng) if mask is None else mask
        problem = item.problem(np.broadcast_to(mask, item.data.sample_shape))
        return Example(problem, item.reference, item.tissue)

    def _validation_samples(self, item: _Slice) -> np.ndarray:
        """The samples that validation predicts. They are hidden from every training step."""
        design = replace(self._design, held_out=self._design.held_out / 2)
        return design.hold_out(item.data, np.random.default_rng(0))

    def _checked_rate(self, scan: Scan) -> float:
        """The sampling rate that the weights will be tuned for."""
        require_mappable(scan)
        if self._self_supervised:
            return sampling_rate(scan)
        require_reference(scan, "give a fully sampled scan, or add --self-supervised")
        if self._mask is None:
            return self._design.rate
        self._mask = for_each_echo(self._mask, scan)
        return float(self._mask.mean())

    def _prepared(self, data: SliceData, tissue: np.ndarray | None) -> list[_Slice]:
        """The slice, or nothing if it has too little tissue."""
        problem = calibrate(data, CROP, cut=self._cut).problem
        data = replace(data, maps=problem.encoding.maps[0].numpy())
        if self._self_supervised:
            return [_Slice(data, problem.coil_sets)]
        reference, inside = reference_and_region(problem, tissue, self._mapping)
        least = _LEAST_TISSUE if tissue is None else 0
        if not inside.float().mean() > least:
            return []
        return [_Slice(data, problem.coil_sets, reference, inside)]
