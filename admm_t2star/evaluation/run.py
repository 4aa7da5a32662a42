"""A whole evaluation: choose slices, fit their reference, and run each trial as `recon` would."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from admm_t2star.data.evaluation import Evaluation, Trial
from admm_t2star.data.scan import Geometry, Scan
from admm_t2star.evaluation.candidates import Contender, shared_treatment
from admm_t2star.evaluation.excerpt import excerpt
from admm_t2star.evaluation.masks import can_be_played
from admm_t2star.evaluation.regions import Regions
from admm_t2star.evaluation.scoring import Yardstick, measure
from admm_t2star.io.adjust.sampling_mask import restricted
from admm_t2star.pipeline.recon.run import Progress, run_scan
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
    contenders: Sequence[Contender],
    regions: Regions,
    most_slices: int,
    folder: Path | None,
    progress: Progress,
) -> Evaluation:
    """Every contender under every mask. `folder` takes the samples that memory should not."""
    treatment = shared_treatment(contenders, scan)
    survey = survey_scan(scan, retained=1.0)
    slices = regions.choose(sorted(survey.transforms), most_slices)
    trials = []
    whole = len(slices) == scan.slices
    with nullcontext(scan) if whole else excerpt(scan, slices, folder) as tried:
        progress.start(len(slices) * (1 + len(masks) * len(contenders)), 0)
        crop = contenders[0].settings.crop
        yardstick = measure(tried, survey, slices, regions, crop, treatment, folder, progress)
        for mask in masks:
            # Maps stay on the grid that is solved, where the reference is.
            part = replace(restricted(tried, mask.kept), geometry=Geometry(), findings=())
            for contender in contenders:
                counter = _OneOfMany(progress, len(slices))
                maps = run_scan(part, contender.settings, progress=counter).maps
                trained = any(survey.digest == each for each in contender.method.trained_on)
                trials.append(
                    yardstick.trial(maps, mask.rate, mask.name, contender.weights, trained)
                )
    return Evaluation(
        trials=tuple(sorted(trials, key=lambda trial: trial.rate)),
        slices=tuple(slices),
        reference=yardstick.r2star,
        region=yardstick.region,
        regional_means=yardstick.regional_means(yardstick.r2star),
        regional_voxels=yardstick.regional_voxels(),
        geometry=scan.geometry,
        warnings=(
            *scan.warnings,
            *regions.warnings,
            *_flattered(trials),
            *_unplayable(masks, scan),
            *_missed(regions, yardstick),
        ),
        provenance={
            "EchoTime": np.asarray(scan.echo_times).tolist(),
            "SliceIndices": slices,
            "SlicesWithSignal": len(survey.transforms),
            "ScoredVoxels": int(yardstick.region.sum()),
            "Region": "automatic" if regions.tissue is None else "given",
            "Overrides": scan.overrides,
            **treatment.describe(),
        },
    )


def _flattered(trials: Sequence[Trial]) -> list[str]:
    return [
        f"the weights {name} were trained on this scan, so their error here may be too low; "
        "evaluate them on another scan"
        for name in dict.fromkeys(trial.weights for trial in trials if trial.trained_on_scan)
    ]


def _unplayable(masks: Sequence[Mask], scan: Scan) -> list[str]:
    return [
        f"this is a 2D scan, which can skip only whole lines and cannot play the mask ({name}); "
        "give --sampling lines for what it can do"
        for name in dict.fromkeys(m.name for m in masks if not can_be_played(m.kept, scan))
    ]


def _missed(regions: Regions, yardstick: Yardstick) -> list[str]:
    if regions.labels is None:
        return []
    given = {label for plane in regions.labels for label in np.unique(plane).tolist()}
    if not (missed := sorted(given - {0, *yardstick.regional_voxels()})):
        return []
    return [
        f"label {', '.join(map(str, missed))} has no signal in the slices that were tried, and so "
        "no mean; raise --slices"
    ]
