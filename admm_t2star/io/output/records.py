"""What a study leaves under `logs`: each scan's record, and each subject's unused images."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from admm_t2star.data.study import LeftOut, ScanRecord
from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file
from admm_t2star.io.output.tables import read_tsv, tsv

# Version 2 added the codes of the warnings, and the name of the rate.
RECORD_VERSION = 2
FOLDER = "logs"


def record_name(label: str) -> str:
    """The path of a scan's record, relative to the derivative data set."""
    return f"{FOLDER}/{label}_record.json"


def record_text(record: ScanRecord) -> str:
    return json.dumps({"record_version": RECORD_VERSION, **asdict(record)}, indent=2) + "\n"


def read_record(path: Path) -> ScanRecord | None:
    """None if the file is missing or damaged, so that its scan counts as not done."""
    try:
        values = dict(json.loads(path.read_bytes()))
        is_newer = values.pop("record_version") > RECORD_VERSION
        if not is_newer:
            values |= {name: tuple(x) for name, x in values.items() if isinstance(x, list)}
            return ScanRecord(**values)
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None
    raise InputError(f"{path} is from a later release; upgrade admm-t2star")


def read_records(derivatives: Path) -> dict[str, ScanRecord]:
    """The records that any run has left, by the scans' labels."""
    found = map(read_record, sorted(derivatives.glob(record_name("sub-*"))))
    return {record.label: record for record in found if record}


def left_out_name(subject: str) -> str:
    """The path of a subject's list of unused images, relative to the derivative data set."""
    return f"{FOLDER}/{subject}_left-out.tsv"


def write_left_out(derivatives: Path, subject: str, images: Sequence[LeftOut]) -> None:
    path = derivatives / left_out_name(subject)
    if not images:
        path.unlink(missing_ok=True)
        return
    with atomic_file(path) as draft:
        draft.write_text(tsv(list(map(asdict, images))), encoding="utf-8", errors="replace")


def read_left_out(derivatives: Path) -> list[LeftOut]:
    """The unused images of all subjects that any run has searched."""
    return [
        LeftOut(row.get("file") or "", row.get("reason") or "", row.get("is_doubtful") == "True")
        for path in sorted(derivatives.glob(left_out_name("*")))
        for row in read_tsv(path.read_text("utf-8", "replace").splitlines())
    ]
