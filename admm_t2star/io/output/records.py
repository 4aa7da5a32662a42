"""The record that each scan of a study leaves under `logs`."""

import json
from dataclasses import asdict
from pathlib import Path

from admm_t2star.data.study import ScanRecord
from admm_t2star.errors import InputError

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
