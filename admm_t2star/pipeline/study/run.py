"""Fits the scans of a study side by side, and carries on where an earlier run stopped.

It also writes the files that describe the whole study: its index page and its tables.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

from admm_t2star.data.study import FAILED, ScanRecord
from admm_t2star.errors import InputError
from admm_t2star.io.bids.dataset import BidsScan, chosen_subjects, left_out, scans_of
from admm_t2star.io.bids.names import Name
from admm_t2star.io.output import bids, records, regions
from admm_t2star.io.output.atomic import atomic_file, remove_drafts, was_interrupted
from admm_t2star.io.output.claims import claim
from admm_t2star.io.output.tables import read_tsv, tsv
from admm_t2star.parallel.pool import thread_pool
from admm_t2star.pipeline.models.table import MODELS
from admm_t2star.pipeline.study.scan import ScanJob
from admm_t2star.report.study_page import doubtful, render_study

# Each scan is held in memory whole. Further cores work on the slices of these.
_USUAL_JOBS = 4
FILES = INDEX, TABLE, REGIONS = "index.html", "summary.tsv", "regions.tsv"
_NO_SUBJECT = "dataset"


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
    searched = {place.name: place for place in subjects.values()}
    searched |= {_NO_SUBJECT: dataset} if participants is None else {}
    used = {path for scan in found for path in scan.files}
    unused = {name: left_out(place, dataset, used, folder) for name, place in searched.items()}
    if not scans and not unreadable:
        misplaced = doubtful([image for images in unused.values() for image in images])
        raise InputError(
            f"--series {series} matches no scan; give a piece of a name such as {found[0].label}"
            if found
            else f"{dataset} has no multi-echo gradient-echo scan of the chosen subjects; their "
            "files belong in anat or func, with names such as sub-01_echo-1_MEGRE.nii.gz"
            + "".join(f" (left out: {text})" for text in misplaced[:1])
        )
    _require_own_folder(dataset, job)
    claim(folder, [scan.label for scan in scans])  # all at once, so that one run wins whole
    _require_same_options(scans, job)
    bids.describe_dataset(folder, bids.STUDY_FILES, dataset)
    for name, images in unused.items():
        records.write_left_out(folder, name, images)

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
    _write_summary(folder, stored | ended)
    for name in (*bids.OWN_FILES, *FILES, records.record_name("sub-*"), records.left_out_name("*")):
        remove_drafts(folder / name, older_than=began)
    return [ended[label] for label in sorted(ended)]


def summarise_study(derivatives: Path) -> list[ScanRecord]:
    """Write the summary of all scans that any run has fitted, and return their records."""
    if not (stored := records.read_records(derivatives)):
        raise InputError(f"no scan has been fitted into {derivatives}; run `participant` first")
    _write_summary(derivatives, stored)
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
        for name in FILES:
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


def _write_summary(derivatives: Path, scans: Mapping[str, ScanRecord]) -> None:
    """List these scans, which are given by their labels."""
    in_order = [scans[label] for label in sorted(scans)]
    index = render_study(in_order, records.read_left_out(derivatives))
    texts = {INDEX: index, TABLE: tsv(list(map(_row, in_order)))}
    if rows := [row for record in in_order for row in _regional_rows(derivatives, record)]:
        texts[REGIONS] = tsv(rows)
    elif regions.is_regions_table(derivatives / REGIONS):
        (derivatives / REGIONS).unlink()  # it would pass for that of the present maps
    for name, text in texts.items():
        with atomic_file(derivatives / name) as draft:
            draft.write_text(text, encoding="utf-8", errors="replace")


def _identity(record: ScanRecord) -> dict[str, object]:
    name = Name.parse(f"{record.label}_R2starmap")
    subject, session = (name and name.get(entity) for entity in ("sub", "ses"))
    return {
        "scan": record.label,
        "participant_id": subject and f"sub-{subject}",
        "session_id": session and f"ses-{session}",
    }


def _row(record: ScanRecord) -> dict[str, object]:
    return _identity(record) | {
        "verdict": record.verdict,
        "median_R2star": None,  # the column is there, whatever the scans' rates are called
        f"median_{record.rate.replace('*', 'star')}": record.median_r2star,
        "tissue_voxels": record.tissue_voxels,
        "warnings": " | ".join(record.messages),
        "codes": " ".join(dict.fromkeys(record.codes)),
    }


def _regional_rows(derivatives: Path, record: ScanRecord) -> Iterator[dict[str, object]]:
    for name in record.files:
        if name.endswith(regions.SUFFIX) and (derivatives / name).exists():
            for row in read_tsv((derivatives / name).read_text().splitlines()):
                yield {**_identity(record), **row}
