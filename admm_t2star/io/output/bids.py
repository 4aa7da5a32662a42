"""The layout of a BIDS derivative data set."""

import json
from pathlib import Path

from admm_t2star._version import __version__
from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import atomic_file

# BIDS has no suffix for a residual or an uncertainty, and a field map under anat/ is ours alone.
_IGNORED = ("report.html", "*_residual.*", "*_fieldmap.*", "*_uncertainty.*")


def subject_prefix(label: str) -> str:
    """The prefix of a subject's files, relative to the data set."""
    label = label.removeprefix("sub-")
    if not (label.isascii() and label.isalnum()):
        raise InputError(f"--subject {label!r} is no BIDS label; use only letters and digits")
    return f"sub-{label}/anat/sub-{label}"


def describe_dataset(folder: Path) -> None:
    """Add the data set's own files, keeping what they already say."""
    description = folder / "dataset_description.json"
    if not description.exists():
        content = {
            "Name": "T2* and R2* maps",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "admm-t2star", "Version": __version__}],
        }
        with atomic_file(description) as draft:
            draft.write_text(json.dumps(content, indent=2) + "\n")
    ignore = folder / ".bidsignore"
    lines = ignore.read_text().splitlines() if ignore.exists() else []
    with atomic_file(ignore) as draft:
        draft.write_text("\n".join(dict.fromkeys([*lines, *_IGNORED])) + "\n")
