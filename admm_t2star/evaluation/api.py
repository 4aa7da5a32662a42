"""`evaluate`, the one path behind the command line and Python."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from admm_t2star.calibration.espirit import CROP
from admm_t2star.data.evaluation import CohortEvaluation, Evaluation
from admm_t2star.data.findings import Finding, Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.evaluation.candidates import GivenWeights, candidates, shared_mapping, short_names
from admm_t2star.evaluation.cohort import Member, is_folder, members, scan_sources
from admm_t2star.evaluation.masks import (
    SAMPLINGS,
    WHOLE_READOUTS,
    drawn_mask,
    for_each_echo,
    sampling_mask,
)
from admm_t2star.evaluation.reference import require_reference
from admm_t2star.evaluation.regions import Image, Regions
from admm_t2star.evaluation.run import Mask, run_trials
from admm_t2star.evaluation.tables import region_rows, summary_rows, trial_rows
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.tables import comma_separated
from admm_t2star.io.read import require_mappable
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.pipeline.models.mapping import GivenSignal
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.mend.run import mended_scan
from admm_t2star.pipeline.recon.method import Settings, Stopping
from admm_t2star.report.evaluation_page import render_cohort, render_evaluation

TRIALS, REGIONS, SUMMARY, REPORT = "evaluation.csv", "regions.csv", "summary.csv", "report.html"
_PAGE = "scans/{}_evaluation.html"
FILES = (TRIALS, REGIONS, SUMMARY, REPORT, _PAGE.format("*"))
_RATES = (0.1, 0.2)
# A scan's evaluation, and the name of the rate that its signal model maps.
_Tried = tuple[Evaluation, str]


def evaluate(
    kspace: Source | Sequence[Source],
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
    jobs: int | None = None,
    mend: bool = True,
    overwrite: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> Evaluation | CohortEvaluation:
    """Undersample a fully sampled scan, and score each reconstruction against all its samples.

    The arguments that are not listed are those of `reconstruct`.

    Args:
        kspace: One scan; or a folder or a list of them, which gives a `CohortEvaluation`.
        output: The folder for evaluation.csv, report.html and, with labels, regions.csv. A cohort
            adds summary.csv, and a report for each scan.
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
        jobs=jobs,
        mend=False,  # the full scan is mended, once for all trials
    )
    methods = list(dict.fromkeys(_several(method))) or ["unrolled"]
    compared = candidates(methods, _several(weights), shared)
    given, kinds = _several(mask), list(dict.fromkeys(_several(sampling)))
    if unknown := [kind for kind in kinds if kind not in SAMPLINGS]:
        raise InputError(f"unknown --sampling {unknown[0]!r}; use one of {', '.join(SAMPLINGS)}")
    rates = _checked_rates(rate) or ([] if given and not kinds else _RATES)
    files = None if output is None else OutputFolder(Path(output), "evaluation", FILES, overwrite)
    cohort = members(scan_sources(kspace))
    if not cohort:
        raise InputError("there is no scan to evaluate; name a file or a folder")
    if len(cohort) > 1 and not (tissue_mask is None and labels is None):
        raise InputError("--tissue-mask and --labels describe one scan; give one, or neither flag")

    def attempt(source: Source) -> _Tried:
        scan = open_scan(source, echo_times, **reading)
        require_mappable(scan)
        require_reference(scan, "give a fully sampled scan")
        scan = mended_scan(scan, jobs) if mend else scan
        masks = [
            _users_mask(name, sampling_mask(each, source, echo_times, reading), scan)
            for name, each in zip(short_names(given, "mask"), given, strict=True)
        ]
        if kinds and scan.trajectory is not None:
            raise InputError(
                "a non-Cartesian scan can only lose whole readouts; leave out --sampling"
            )
        for kind in kinds or ["uniform" if scan.trajectory is None else WHOLE_READOUTS]:
            masks += [Mask(kind, share, drawn_mask(scan, kind, share, seed)) for share in rates]
        regions, mapping = Regions.of(scan, tissue_mask, labels), shared_mapping(compared, scan)
        folder = None if files is None else files.folder
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        found = run_trials(
            scan, masks, compared, mapping, regions, slices, folder, progress or Progress()
        )
        provenance = {**found.provenance, "Seed": int(seed)}
        return replace(found, provenance=provenance), mapping.outputs.rate

    result: Evaluation | CohortEvaluation
    if isinstance(kspace, list | tuple) or is_folder(kspace):
        with nullcontext() if files is None else files.publish() as staging:
            result = _of_cohort(cohort, attempt, staging)
    else:
        result = _of_one(cohort[0], attempt, files)
    for message in result.warnings:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return result


def _of_one(
    member: Member, attempt: Callable[[Source], _Tried], files: OutputFolder | None
) -> Evaluation:
    result, rate = attempt(member.source)
    if files is not None:
        title = member.name if isinstance(member.source, str | PathLike) else "a scan"
        with files.publish() as staging:
            _write(staging / REPORT, render_evaluation(result, title, rate))
            _write_rows(staging, [member], {member.name: result})
    return result


def _of_cohort(
    cohort: Sequence[Member], attempt: Callable[[Source], _Tried], staging: Path | None
) -> CohortEvaluation:
    """One scan at a time. A scan that cannot be used is named, and does not stop the others."""
    scans, failed, pages, findings = {}, {}, {}, Findings()
    for number, member in enumerate(cohort, 1):
        try:
            found, rate = attempt(member.source)
        except InputError as error:
            failed[member.name] = str(error)
            findings.warn("scan-not-evaluated", f"{member.name} was left out: {error}")
            continue
        scans[member.name] = found.without_maps()
        if staging is not None:
            pages[member.name] = page = _PAGE.format(f"{number:03d}")
            _write(staging / page, render_evaluation(found, member.name, rate))
    if not scans:
        name, reason = next(iter(failed.items()))
        raise InputError(f"no scan can be evaluated; {name}: {reason}")
    _gather_warnings(scans, findings)
    summary = summary_rows(scans, {member.name: member.subject for member in cohort})
    result = CohortEvaluation(
        scans=scans, summary=tuple(summary), failed=failed, findings=tuple(findings)
    )
    if staging is not None:
        _write(staging / REPORT, render_cohort(result, pages, rate))
        _write(staging / SUMMARY, comma_separated(summary))
        _write_rows(staging, cohort, scans)
    return result


def _gather_warnings(scans: dict[str, Evaluation], findings: Findings) -> None:
    """Adds each kind of warning once, in the words of the first scan that has it."""
    kinds: dict[str, dict[str, Finding]] = {}
    for name, evaluation in scans.items():
        of_maps = (each for trial in evaluation.trials for each in trial.findings)
        for each in (*evaluation.findings, *of_maps):
            if each.level == "warning":
                kinds.setdefault(each.code, {}).setdefault(name, each)
    for by_scan in kinds.values():
        name, first = next(iter(by_scan.items()))
        others = f" (and {len(by_scan) - 1} more)" if len(by_scan) > 1 else ""
        findings.add([replace(first, evidence=f"{name}{others}: {first.evidence}", slices=())])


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


def _write_rows(folder: Path, cohort: Sequence[Member], scans: dict[str, Evaluation]) -> None:
    tried = [(member, scans[member.name]) for member in cohort if member.name in scans]
    rows = [row for each, found in tried for row in trial_rows(each.name, each.subject, found)]
    _write(folder / TRIALS, comma_separated(rows))
    if regional := [row for _, found in tried for row in region_rows(found)]:
        _write(folder / REGIONS, comma_separated(regional))


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8", errors="replace")
