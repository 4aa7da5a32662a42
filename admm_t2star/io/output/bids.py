"""The layout of a BIDS derivative data set."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import quote

from admm_t2star._version import __version__
from admm_t2star.data.outputs import TABLE
from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file

OWN_FILES = _DESCRIPTION, _IGNORE = "dataset_description.json", ".bidsignore"
# Patterns of the files that BIDS has no name for.
_IGNORED = ["report.html", "*_regions.tsv", "*_parameter.*"]
_IGNORED += [f"*_{row.suffix}.*" for row in TABLE if not row.in_bids]
# A study also has its summary, and the maps of a time series, which stay under func/.
STUDY_FILES = ["/index.html", "/summary.tsv", "/regions.tsv", "/logs", "*_report.html"]
STUDY_FILES += [f"**/func/*_{row.suffix}.*" for row in TABLE if row.in_bids and row.kind != "mask"]


def subject_prefix(label: str) -> str:
    """The prefix of a subject's files, relative to the data set."""
    label = label.removeprefix("sub-")
    if not (label.isascii() and label.isalnum()):
        raise InputError(f"--subject {label!r} is no BIDS label; use only letters and digits")
    return f"sub-{label}/anat/sub-{label}"


def raw_sources(prefix: str, names: Iterable[str]) -> list[str]:
    """The BIDS URIs of a scan's files, which lie in the raw data set as its maps do in theirs."""
    return [f"bids:raw:{Path(prefix).with_name(name).as_posix()}" for name in names]


def is_another_dataset(folder: Path) -> bool:
    """Whether the folder is described as raw data, or as another program's output."""
    description = folder / _DESCRIPTION
    return description.is_file() and b"admm-t2star" not in description.read_bytes()


def describe_dataset(folder: Path, ignored: Sequence[str] = (), raw: Path | None = None) -> None:
    """Add the data set's own files, keeping what they already say.

    `ignored` are further patterns of files that BIDS has no name for, and `raw` is the data set
    that the maps' `Sources` lie in.
    """
    description = folder / _DESCRIPTION
    if not description.exists():
        content: dict[str, object] = {
            "Name": "T2* and R2* maps",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "admm-t2star", "Version": __version__}],
        }
        if raw is not None:
            link = os.path.relpath(raw.resolve(), folder.resolve())
            content["DatasetLinks"] = {"raw": quote(Path(link).as_posix())}
        with atomic_file(description) as draft:
            draft.write_text(json.dumps(content, indent=2) + "\n")
    ignore = folder / _IGNORE
    lines = ignore.read_text().splitlines() if ignore.exists() else []
    with atomic_file(ignore) as draft:
        draft.write_text("\n".join(dict.fromkeys([*lines, *_IGNORED, *ignored])) + "\n")
