"""A whole evaluation: choose slices, fit their reference, and run each trial as `recon` would."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from admm_t2star.data.evaluation import Evaluation, Trial
from admm_t2star.data.findings import Findings, messages
from admm_t2star.data.scan import Block, Geometry, Scan
from admm_t2star.evaluation.candidates import Candidate
from admm_t2star.evaluation.masks import can_be_played
from admm_t2star.evaluation.regions import Regions
from admm_t2star.evaluation.scoring import Reference, fit_reference
from admm_t2star.io.adjust import restricted
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.run import run_scan
from admm_t2star.pipeline.recon.survey import survey_scan


@dataclass(frozen=True)
class Mask:
    """The samples to keep, shaped like `Scan.mask`, and their share of the scan's."""

    name: str
    rate: float
    kept: np.ndarray


class _OneOfMany(Progress):
    """Counts the slices of one run towards those of all."""

    def __init__(self, whole: Progress, slices: int) -> None:
        self._whole, self._slices = whole, slices

    def start(self, total: int, done: int) -> None:
        for _ in range(self._slices - total):  # too faint to show under this mask
            self.advance()

    def advance(self) -> None:
        self._whole.advance()

    def iteration(self, row: dict[str, float]) -> None:
        self._whole.iteration(row)


def run_trials(
    scan: Scan,
    masks: Sequence[Mask],
    candidates: Sequence[Candidate],
    mapping: SignalMapping,
    regions: Regions,
    most_slices: int,
    folder: Path | None,
    progress: Progress,
) -> Evaluation:
    """Every candidate under every mask. `folder` takes the samples that memory should not."""
    survey = survey_scan(scan, retained=1.0)
    slices = regions.choose(sorted(survey.transforms), most_slices)
    trials = []
    whole = len(slices) == scan.slices
    with nullcontext(scan) if whole else excerpt(scan, slices, folder) as tried:
        progress.start(len(slices) * (1 + len(masks) * len(candidates)), 0)
        crop = candidates[0].settings.crop
        reference = fit_reference(tried, survey, slices, regions, crop, mapping, folder, progress)
        for mask in masks:
            # Maps stay on the grid that is solved, where the reference is.
            part = replace(restricted(tried, mask.kept), geometry=Geometry(), findings=())
            for candidate in candidates:
                counter = _OneOfMany(progress, len(slices))
                maps = run_scan(part, candidate.settings, progress=counter).maps
                trained = any(survey.digest == each for each in candidate.method.trained_on)
                trials.append(
                    reference.trial(maps, mask.rate, mask.name, candidate.weights, trained)
                )
    findings = Findings([*scan.findings, *regions.findings])
    _check(scan, masks, regions, reference, trials, findings)
    return Evaluation(
        trials=tuple(sorted(trials, key=lambda trial: trial.rate)),
        slices=tuple(slices),
        reference=reference.r2star,
        region=reference.region,
        regional_means=reference.regional_means(reference.r2star),
        regional_voxels=reference.regional_voxels(),
        geometry=scan.geometry,
        warnings=messages(findings),
        findings=tuple(findings),
        provenance={
            "EchoTime": np.asarray(scan.echo_times).tolist(),
            "SliceIndices": slices,
            "SlicesWithSignal": len(survey.transforms),
            "ScoredVoxels": int(reference.region.sum()),
            "Region": "automatic" if regions.tissue is None else "given",
            "Overrides": scan.overrides,
            **mapping.describe(),
        },
    )


def _check(
    scan: Scan,
    masks: Sequence[Mask],
    regions: Regions,
    reference: Reference,
    trials: Sequence[Trial],
    findings: Findings,
) -> None:
    """Warns of what makes the comparison itself misleading."""
    for trial in (trial for trial in trials if trial.trained_on_scan):
        findings.warn(
            "trained-on-scan",
            f"the weights {trial.weights} were trained on this scan, so their error here may be "
            "too low",
            "evaluate them on another scan",
        )
    for mask in (mask for mask in masks if not can_be_played(mask.kept, scan)):
        findings.warn(
            "mask-not-playable",
            "this is a 2D scan, which can skip only whole lines and cannot play the mask "
            f"({mask.name})",
            "give --sampling lines for what it can do",
        )
    planes = () if regions.labels is None else regions.labels
    given = {label for plane in planes for label in np.unique(plane).tolist()}
    if missed := sorted(given - {0, *reference.regional_voxels()}):
        findings.warn(
            "labels-not-tried",
            f"label {', '.join(map(str, missed))} has no signal in the slices that were tried, and "
            "so no mean",
            "raise --slices",
        )


@contextmanager
def excerpt(scan: Scan, slices: Sequence[int], folder: Path | None) -> Iterator[Scan]:
    """A few slices of a large scan, read from its file once; all other slices are empty.

    The samples wait in a nameless file in `folder`.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        yield _copied(scan, slices, file)


def _copied(scan: Scan, slices: Sequence[int], file: IO[bytes]) -> Scan:
    pieces = []
    for block in scan.blocks():
        for index in slices:
            if 0 <= (offset := index - block.first_slice) < block.data.shape[2]:
                pieces.append((index, file.tell(), len(block.positions)))
                file.write(block.positions.astype(np.int64).tobytes())
                file.write(block.data[..., offset].astype(np.complex64).tobytes())

    def fetch(count: int, dtype: type) -> np.ndarray:
        return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype).copy()

    def blocks() -> Iterator[Block]:
        for index, start, count in pieces:
            file.seek(start)
            positions, data = fetch(count, np.int64), fetch(count * scan.coils, np.complex64)
            yield Block(index, positions, data.reshape(count, scan.coils, 1))

    return replace(scan, blocks=blocks)
