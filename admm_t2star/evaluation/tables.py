"""An evaluation as CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence

from admm_t2star.data.evaluation import Evaluation

_RUN = ("rate", "method", "weights", "mask")
_SCORES = ("error", "bias", "coverage", "noise_error", "noise_share", "uncertainty", "misfit")


def trials_csv(evaluation: Evaluation) -> str:
    fat = ["fat_fraction_error"] * (evaluation.trials[0].fat_fraction_error is not None)
    names = (*_RUN, *_SCORES, *fat, "trained_on_scan")
    counts = int(evaluation.region.sum()), len(evaluation.slices)
    rows = (
        [*(getattr(trial, name) for name in names), *counts, " | ".join(trial.warnings)]
        for trial in evaluation.trials
    )
    return _csv((*names, "voxels", "slices", "warnings"), rows)


def regions_csv(evaluation: Evaluation) -> str:
    rows = []
    for trial in evaluation.trials:
        for label, reference in evaluation.regional_means.items():
            mean, voxels = trial.regional_means[label], evaluation.regional_voxels[label]
            bias = mean / reference - 1 if reference else None
            rows.append([*(getattr(trial, n) for n in _RUN), label, voxels, reference, mean, bias])
    return _csv((*_RUN, "label", "voxels", "reference", "mean", "bias"), rows)


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([f"{x:.5g}" if isinstance(x, float) else x for x in row] for row in rows)
    return stream.getvalue()
