"""`evaluate`, the one path behind the command line and Python, and the CSV files it writes."""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from admm_t2star.calibration.espirit import CROP
from admm_t2star.data.evaluation import Evaluation
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.evaluation.candidates import GivenWeights, candidates, shared_mapping, short_names
from admm_t2star.evaluation.masks import (
    SAMPLINGS,
    drawn_mask,
    for_each_echo,
    sampling_mask,
)
from admm_t2star.evaluation.reference import require_reference
from admm_t2star.evaluation.regions import Image, Regions
from admm_t2star.evaluation.run import Mask, run_trials
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.read import require_mappable
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.pipeline.models.mapping import GivenSignal
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.method import Settings, Stopping
from admm_t2star.report.evaluation_page import render_evaluation

FILES = TRIALS, REGIONS, REPORT = "evaluation.csv", "regions.csv", "report.html"
_RATES = (0.1, 0.2)
_RUN = ("rate", "method", "weights", "mask")
_SCORES = ("error", "bias", "coverage", "noise_error", "noise_share", "uncertainty", "misfit")


def evaluate(
    kspace: Source,
    echo_times: EchoTimes = None,
    *,
    output: FilePath | None = None,
    rate: float | Sequence[float] | None = None,
    sampling: str | Sequence[str] | None = None,
    mask: Image | Sequence[Image] | None = None,
    method: str | Sequence[str] | None = None,
    weights: GivenWeights | Sequence[GivenWeights] = None,
    signal: GivenSignal = None,
    tissue_mask: Image | None = None,
    labels: Image | None = None,
    slices: int = 8,
    seed: int = 0,
    prior: str | None = None,
    tolerance: float = Stopping.tolerance,
    max_iterations: int = Stopping.max_iterations,
    crop: float = CROP,
    retained_signal: float | None = None,
    device: str | torch.device = "cpu",
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> Evaluation:
    """Undersample a fully sampled scan, and score each reconstruction against all its samples.

    The arguments that are not listed are those of `reconstruct`.

    Args:
        output: The folder for evaluation.csv, report.html and, with labels, regions.csv.
        rate: The fractions of k-space to try; 0.1 and 0.2 unless a `mask` is given.
        sampling: How those are drawn: a "uniform" Poisson disk (the default), the "variable"
            density of `design`, or whole "lines" for a 2D scan; one or more.
        mask: Sampling masks `([echo,] ky, kz)` to try.
        method: One or more; by default "unrolled".
        weights: One or more files or models, among which "shipped" names the default.
        signal: The signal model of every trial and of the reference; by default the weights' own.
        tissue_mask: The voxels to score, shaped like the scan's maps; by default automatic.
            Of a smoothed mask, those above half of its peak count.
        labels: A whole number for each region whose mean is wanted, and 0 elsewhere.
        slices: The most slices to try; they are spread evenly over the volume.
        seed: Chooses the masks that are drawn.
        prior: The class, from outside this package, that a weights file may import.
        overwrite: Replace the results of an earlier evaluation.
        progress: Is told of each slice that is solved.

    Raises:
        InputError: The input cannot be used. Warnings about the comparison come as
            `ReconstructionWarning`; those about one map are in its `Trial.warnings`.
    """
    for flag, count, least in (("--slices", slices, 1), ("--seed", seed, 0)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{flag} is {count}; give a whole number of {least} or more")
    shared = Settings(
        prior=prior,
        signal=signal,
        stopping=Stopping(tolerance, max_iterations),
        crop=crop,
        retained_signal=retained_signal,
        device=str(device),
        scheduler=scheduler,
    )
    methods = list(dict.fromkeys(_several(method))) or ["unrolled"]
    compared = candidates(methods, _several(weights), shared)
    given, kinds = _several(mask), list(dict.fromkeys(_several(sampling)))
    if unknown := [kind for kind in kinds if kind not in SAMPLINGS]:
        raise InputError(f"unknown --sampling {unknown[0]!r}; use one of {', '.join(SAMPLINGS)}")
    rates = _checked_rates(rate) or ([] if given and not kinds else _RATES)
    files = None if output is None else OutputFolder(Path(output), "evaluation", FILES, overwrite)

    scan = open_scan(kspace, echo_times, **reading)
    require_mappable(scan)
    require_reference(scan, "give a fully sampled scan")
    masks = [
        _users_mask(name, sampling_mask(each, kspace, echo_times, reading), scan)
        for name, each in zip(short_names(given, "mask"), given, strict=True)
    ]
    if kinds and scan.trajectory is not None:
        raise InputError("a non-Cartesian scan can only lose whole readouts; leave out --sampling")
    for kind in kinds or ["uniform" if scan.trajectory is None else "whole readouts"]:
        masks += [Mask(kind, share, drawn_mask(scan, kind, share, seed)) for share in rates]
    regions, mapping = Regions.of(scan, tissue_mask, labels), shared_mapping(compared, scan)

    folder = None if files is None else files.folder
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    result = run_trials(
        scan, masks, compared, mapping, regions, slices, folder, progress or Progress()
    )
    result = replace(result, provenance={**result.provenance, "Seed": int(seed)})
    if files is not None:
        title = Path(kspace).name if isinstance(kspace, str | PathLike) else "a scan"
        _write(result, files, render_evaluation(result, title, mapping.outputs.rate))
    for message in result.warnings:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return result


def _several(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _checked_rates(given: Any) -> list[float]:
    rates = [] if given is None else np.ravel(given).tolist()
    for rate in rates:
        if not isinstance(rate, Real) or not 0 < float(rate) <= 1:
            raise InputError(f"--rate is {rate}; give fractions of k-space, such as 0.1,0.2")
    return sorted(set(map(float, rates)))


def _users_mask(name: str, mask: np.ndarray, scan: Scan) -> Mask:
    kept = for_each_echo(mask, scan) & scan.mask
    if not kept.reshape(scan.echoes, -1).any(1).all():
        raise InputError(f"{name} leaves an echo with no samples; give another --mask")
    return Mask(name, float(kept.sum() / scan.mask.sum()), kept)


def _write(evaluation: Evaluation, files: OutputFolder, report: str) -> None:
    texts = {TRIALS: _trials_csv(evaluation), REPORT: report}
    if evaluation.regional_means:
        texts[REGIONS] = _regions_csv(evaluation)
    with files.publish() as staging:
        for name, text in texts.items():
            (staging / name).write_text(text, encoding="utf-8", errors="replace")


def _trials_csv(evaluation: Evaluation) -> str:
    fat = ["fat_fraction_error"] * (evaluation.trials[0].fat_fraction_error is not None)
    names = (*_RUN, *_SCORES, *fat, "trained_on_scan")
    counts = int(evaluation.region.sum()), len(evaluation.slices)
    rows = (
        [*(getattr(trial, name) for name in names), *counts, " | ".join(trial.warnings)]
        for trial in evaluation.trials
    )
    return _csv((*names, "voxels", "slices", "warnings"), rows)


def _regions_csv(evaluation: Evaluation) -> str:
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
