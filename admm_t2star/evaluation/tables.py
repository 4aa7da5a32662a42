"""The rows of an evaluation's tables: for each run on each scan, and over a cohort's subjects."""

from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np

from admm_t2star.data.evaluation import Evaluation, Trial
from admm_t2star.evaluation.masks import SAMPLINGS, WHOLE_READOUTS

Row = dict[str, Any]
_RUN = ("rate", "method", "weights", "mask")
_SUMMARISED = ("error", "nrmse", "ssim", "bias", "coverage")
_OTHERS = ("noise_error", "noise_share", "uncertainty", "misfit")


def trial_rows(scan: str, subject: str, evaluation: Evaluation) -> list[Row]:
    names = (*_RUN, *_scores(evaluation.trials[0]), *_OTHERS, "trained_on_scan")
    counts = {"voxels": evaluation.provenance["ScoredVoxels"], "slices": len(evaluation.slices)}
    return [
        {**_of(trial, names), **counts, "scan": scan, "subject": subject}
        | {"warnings": " | ".join(trial.warnings)}
        for trial in evaluation.trials
    ]


def region_rows(evaluation: Evaluation) -> list[Row]:
    rows = []
    for trial in evaluation.trials:
        for label, reference in evaluation.regional_means.items():
            mean, voxels = trial.regional_means[label], evaluation.regional_voxels[label]
            values = {"label": label, "voxels": voxels, "reference": reference, "mean": mean}
            bias = mean / reference - 1 if reference else None
            rows.append(_of(trial, _RUN) | values | {"bias": bias})
    return rows


def summary_rows(scans: Mapping[str, Evaluation], subjects: Mapping[str, str]) -> list[Row]:
    """A row for each run. A subject's scans are averaged first, so that each counts once."""
    runs: dict[tuple[Any, ...], dict[str, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for name, evaluation in scans.items():
        for trial in evaluation.trials:
            # The rate of a user's mask follows what each scan acquired.
            rate = trial.rate if trial.mask in (*SAMPLINGS, WHOLE_READOUTS) else None
            runs[rate, trial.mask, trial.method, trial.weights][subjects[name]].append(trial)
    errors = {run: _by_subject(trials, "error") for run, trials in runs.items()}
    rows = []
    for run, trials in runs.items():
        first = next(iter(trials.values()))[0]
        row = _of(first, _RUN) | {"subjects": len(trials)}
        row["rate"] = run[0] or fmean(_by_subject(trials, "rate").values())
        for name in _scores(first):
            values = list(_by_subject(trials, name).values())
            row[f"{name}_mean"] = fmean(values) if values else None
            row[f"{name}_sd"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        rivals = [errors[other] for other in runs if other[:2] == run[:2]]
        row["error_worst"] = max(errors[run].values())
        row["least_error_in"] = sum(
            error <= min(each[subject] for each in rivals) for subject, error in errors[run].items()
        )
        rows.append(row)
    return rows


def _scores(trial: Trial) -> tuple[str, ...]:
    return (*_SUMMARISED, *["fat_fraction_error"] * (trial.fat_fraction_error is not None))


def _of(trial: Trial, names: tuple[str, ...]) -> Row:
    return {name: getattr(trial, name) for name in names}


def _by_subject(trials: Mapping[str, list[Trial]], score: str) -> dict[str, float]:
    """The mean score of each subject that has one."""
    values = {subject: [getattr(x, score) for x in own] for subject, own in trials.items()}
    return {subject: fmean(own) for subject, own in values.items() if None not in own}
