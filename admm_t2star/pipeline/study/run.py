"""Fits the scans of a study side by side, and carries on where an earlier run stopped."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch

from admm_t2star.data.study import FAILED, ScanRecord
from admm_t2star.errors import InputError
from admm_t2star.io.bids.dataset import BidsScan, chosen_subjects, scans_of
from admm_t2star.io.output import bids, records
from admm_t2star.io.output.atomic import remove_drafts, was_interrupted
from admm_t2star.parallel.pool import thread_pool
from admm_t2star.pipeline.models.table import MODELS
from admm_t2star.pipeline.study import summary
from admm_t2star.pipeline.study.scan import ScanJob

# Each scan is held in memory whole. Further cores work on the slices of these.
_USUAL_JOBS = 4


class StudyProgress:
    """Receives a study's progress events. This base class ignores them."""

    def start(self, total: int) -> None:
        """The study begins, with `total` scans."""

    def advance(self, record: ScanRecord, was_done: bool) -> None:
        """One more scan has ended, or was found finished by an earlier run."""


def run_study(
    dataset: Path,
    job: ScanJob,
    participants: Sequence[str] | None = None,
    series: str | None = None,
    jobs: int | None = None,
    progress: StudyProgress | None = None,
) -> list[ScanRecord]:
    """Fit what is missing, write the summary, and return the records of the chosen scans.

    Args:
        dataset: The root of a BIDS data set.
        job: The output folder and the options.
        participants: The subjects' labels; by default all.
        series: Only scans with this piece in their files' names are chosen.
        jobs: How many scans are fitted at once; by default one for each core, up to four.
        progress: Is told when each scan ends.
    """
    began, folder, progress = time.time(), job.derivatives, progress or StudyProgress()
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}; give the number of scans to fit at once, from 1")
    subjects = chosen_subjects(dataset, participants)
    found, unreadable = _find_scans(subjects)
    scans = [s for s in found if series is None or any(series in p.name for p in s.files)]
    if not scans and not unreadable:
        raise InputError(
            f"--series {series} matches no scan; give a piece of a name such as {found[0].label}"
            if found
            else f"{dataset} has no multi-echo gradient-echo scan of the chosen subjects; their "
            "files belong in anat or func, with names such as sub-01_echo-1_MEGRE.nii.gz"
        )
    _require_own_folder(dataset, job)
    _require_same_options(scans, job)
    bids.describe_dataset(folder, bids.STUDY_FILES)

    progress.start(len(scans) + len(unreadable))
    ended = {record.label: record for record in unreadable}
    for record in unreadable:
        progress.advance(record, False)
    cores = torch.get_num_threads()
    workers = max(min(jobs or min(cores, _USUAL_JOBS), len(scans)), 1)
    with thread_pool(workers, cores) as pool:
        for _, outcome in pool.run(job, enumerate(scans)):
            if isinstance(outcome, BaseException):
                raise outcome
            record, was_done = outcome
            ended[record.label] = record
            progress.advance(record, was_done)

    # Other runs may have fitted other subjects. A failure whose scan is gone is forgotten.
    stored, labels = records.read_records(folder), {scan.label for scan in found}
    for label, record in list(stored.items()):
        is_chosen = Path(record.prefix).parts[0].removeprefix("sub-") in subjects
        if record.verdict == FAILED and is_chosen and label not in labels:
            (folder / records.record_name(stored.pop(label).label)).unlink(missing_ok=True)
    summary.write_summary(folder, stored | ended)
    for name in (*bids.OWN_FILES, *summary.FILES, records.record_name("sub-*")):
        remove_drafts(folder / name, older_than=began)
    return [ended[label] for label in sorted(ended)]


def summarise_study(derivatives: Path) -> list[ScanRecord]:
    """Write the summary of all scans that any run has fitted, and return their records."""
    if not (stored := records.read_records(derivatives)):
        raise InputError(f"no scan has been fitted into {derivatives}; run `participant` first")
    summary.write_summary(derivatives, stored)
    return list(stored.values())


def _find_scans(subjects: dict[str, Path]) -> tuple[list[BidsScan], list[ScanRecord]]:
    """The scans, and a failure for each subject whose folders cannot be read."""
    scans, unreadable = [], []
    for folder in subjects.values():
        try:
            scans += scans_of(folder, {row.bids_suffix for row in MODELS.values()})
        except InputError as error:
            unreadable.append(
                ScanRecord(prefix=folder.name, verdict=FAILED, messages=(str(error),))
            )
    return scans, unreadable


def _require_own_folder(dataset: Path, job: ScanJob) -> None:
    folder = job.derivatives
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the derivatives")
    if (folder.exists() and folder.samefile(dataset)) or bids.is_another_dataset(folder):
        raise InputError(
            f"{folder} holds another data set; give the maps a folder of their own, such as "
            f"{dataset / 'derivatives' / 'admm-t2star'}"
        )
    if not job.overwrite and not (folder / records.FOLDER).is_dir():
        for name in summary.FILES:
            if (folder / name).exists():
                raise InputError(
                    f"{folder / name} exists; choose another folder, or add --overwrite"
                )


def _require_same_options(scans: Sequence[BidsScan], job: ScanJob) -> None:
    """Refuses to carry on under other options, since the maps could then not be compared."""
    for scan in () if job.overwrite else scans:
        record = records.read_record(job.derivatives / records.record_name(scan.label))
        if record is None or record.options == job.request.checksum():
            continue
        is_there = any((job.derivatives / name).exists() for name in record.files)
        if is_there and not was_interrupted(job.derivatives, scan.label):
            raise InputError(
                f"{scan.label} in {job.derivatives} was fitted with other options; give the same "
                "ones, choose another folder, or add --overwrite"
            )
