"""The files that describe a whole study: its index page and its tables."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from admm_t2star.data.study import ScanRecord
from admm_t2star.io.bids.names import Name
from admm_t2star.io.output import regions
from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.io.output.tables import read_tsv, tsv
from admm_t2star.report.study_page import render_study

FILES = INDEX, TABLE, REGIONS = "index.html", "summary.tsv", "regions.tsv"


def write_summary(derivatives: Path, records: Mapping[str, ScanRecord]) -> None:
    """List these scans, which are given by their labels."""
    in_order = [records[label] for label in sorted(records)]
    texts = {INDEX: render_study(in_order), TABLE: tsv(list(map(_row, in_order)))}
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
