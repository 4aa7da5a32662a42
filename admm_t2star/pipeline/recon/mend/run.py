"""Sorts a scan by slice, looks for faults in the sorted samples, and mends them.

A mended scan is an ordinary `Scan`, which is surveyed and sorted again. So a sound scan is read no
more often than without this step, and nothing after it knows of any fault.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.io.read import require_mappable
from admm_t2star.parallel.executors import local_workers
from admm_t2star.parallel.heap import trim
from admm_t2star.pipeline.recon.mend.field import without_field_changes
from admm_t2star.pipeline.recon.mend.samples import with_gaps_declared, without_bad_samples
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.slices import store_slices
from admm_t2star.pipeline.recon.survey import Survey, survey_scan
from admm_t2star.pipeline.recon.worker import slice_bytes


@dataclass(frozen=True)
class SortedScan:
    """A scan whose slices are ready to be solved.

    Attributes:
        survey: Its `scan` is the mended one, whose findings say what was done.
        store: The samples of every slice that holds signal.
        provenance: What mending adds to the sidecars.
    """

    survey: Survey
    store: SliceStore
    provenance: dict[str, Any] = field(default_factory=dict)


@contextmanager
def sorted_scan(
    scan: Scan, retained: float, mend: bool, folder: Path | None = None, jobs: int | None = None
) -> Iterator[SortedScan]:
    """The scan, surveyed, sorted by slice and mended.

    Args:
        scan: With its echo times. Only a Cartesian scan is mended.
        retained: The fraction of the signal's energy that coil compression keeps.
        mend: False leaves the samples as they are.
        folder: Where the samples wait; by default the system's place for temporary files.
        jobs: How many processes may share the work; by default one for each core.
    """

    def survey_and_sort(scan: Scan) -> tuple[Survey, SliceStore]:
        survey = survey_scan(scan, retained)
        workers = local_workers(jobs, slice_bytes(scan.echoes, survey.coils, scan.matrix))
        return survey, store_slices(scan, survey, sorted(survey.transforms), folder, workers)

    mend, provenance = mend and scan.trajectory is None, dict[str, Any]()
    survey, store = survey_and_sort(with_gaps_declared(scan) if mend else scan)
    try:
        # Bad samples go first, since a spike would pass for a shot with a wrong field.
        for step in (without_bad_samples, without_field_changes) if mend else ():
            findings = Findings(survey.scan.findings)
            if blocks := step(survey, store, jobs, findings, provenance):
                store.close()
                trim()  # or each process that is forked next would hold the search's arrays too
                mended = replace(survey.scan, blocks=blocks, clipped=None, findings=tuple(findings))
                survey, store = survey_and_sort(mended)
                trim()  # the surveys free memory in pieces too small for the maps to reuse
        yield SortedScan(survey, store, provenance)
    finally:
        store.close()


def mended_scan(scan: Scan, jobs: int | None = None) -> Scan:
    """The scan without its faults, for callers that sort only some of its slices."""
    require_mappable(scan)
    if scan.trajectory is not None:
        return scan
    with sorted_scan(scan, RETAINED_SIGNAL, True, jobs=jobs) as ready:
        return ready.survey.scan
