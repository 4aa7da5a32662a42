"""The entities and the suffix of a BIDS file name."""

import re
from dataclasses import dataclass
from pathlib import Path

NIFTI = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_LABEL = re.compile(r"[A-Za-z0-9+]+")
# Real data sets have labels that BIDS forbids, as in acq-0.8mm or sub-ctl-04.
_NAME = re.compile(r"((?:[a-z]+-(?:[^\W_]|[+.-])+_)*)([A-Za-z0-9]+)")
_ECHO = re.compile(r"echo[_-]?\d|[_.-]e\d+(?![a-z\d]{2})|(?<![a-z])me(gre|se)", re.IGNORECASE)
_SUBJECT = re.compile(r"sub-([A-Za-z0-9+]+)(?:_|$)")
_WITHIN_A_SCAN = ("echo", "part", "coil")
# File collections whose flip angles and MT states are weightings of one decay.
_WEIGHTED_SUFFIXES = ("MPM", "VFA", "MTS")
# BIDS recommends these as the `acq` label of an MPM collection's weightings.
_WEIGHTING = re.compile(r"(?:PD|T1|MT)w|^(?:pd|t1|mt)w?$|^(?:PD|T1|MT)$")


@dataclass(frozen=True)
class Name:
    """A name such as `sub-01_echo-2_MEGRE`, with the entities in their order."""

    entities: tuple[tuple[str, str], ...]
    suffix: str

    @classmethod
    def parse(cls, stem: str) -> "Name | None":
        """The name in a file's stem; None if the stem is not of this form."""
        if not (match := _NAME.fullmatch(stem)):
            return None
        entities = tuple(re.findall(r"([a-z]+)-([^_]+)_", match[1]))
        # In echo-1-phase, the label hides what the file holds.
        is_clear = all(_LABEL.fullmatch(label) for key, label in entities if key in _WITHIN_A_SCAN)
        return cls(entities, match[2]) if is_clear else None

    @property
    def is_valid(self) -> bool:
        """Whether BIDS allows all its labels."""
        return all(_LABEL.fullmatch(label) for _, label in self.entities)

    def get(self, entity: str) -> str | None:
        return dict(self.entities).get(entity)

    @property
    def scan(self) -> "Name":
        """What the names of all files of one scan share."""
        kept = {key: label for key, label in self.entities if key not in _WITHIN_A_SCAN}
        if self.suffix in _WEIGHTED_SUFFIXES:
            kept |= {"flip": "", "mt": "", "acq": _WEIGHTING.sub("", kept.get("acq", ""))}
        # Early BIDS gave the phase of a time series a suffix of its own.
        suffix = "bold" if self.suffix == "phase" else self.suffix
        return Name(tuple((key, kept[key]) for key, _ in self.entities if kept.get(key)), suffix)

    @property
    def weighting(self) -> str:
        """A label for the file's weighting in a multi-parameter scan, or else "" for none."""
        if self.suffix not in _WEIGHTED_SUFFIXES:
            return ""
        named = _WEIGHTING.search(self.get("acq") or "")
        settings = "".join(key + label for key, label in self.entities if key in ("flip", "mt"))
        return (named[0] if named else "") + settings


def joined(entities: tuple[tuple[str, str], ...]) -> str:
    return "_".join(f"{key}-{label}" for key, label in entities)


def looks_like_an_echo(path: Path) -> bool:
    """Whether a name, which need not be BIDS, is that of a multi-echo scan's file."""
    return bool(_ECHO.search(path.name))


def subject_of(path: Path) -> str | None:
    """The subject's label in a file's name, or else in one of the three folders above it."""
    found = (_SUBJECT.match(NIFTI.sub("", part)) for part in path.absolute().parts[:-5:-1])
    return next((match[1] for match in found if match), None)


def subject_folders(dataset: Path) -> dict[str, Path]:
    """The folders `sub-*` of a data set by their labels, sorted."""
    folders = sorted(path for path in dataset.glob("sub-*") if path.is_dir())
    return {folder.name.removeprefix("sub-"): folder for folder in folders}
