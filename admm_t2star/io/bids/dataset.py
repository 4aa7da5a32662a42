"""The multi-echo scans of a BIDS data set."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI, Name, joined, subject_folders
from admm_t2star.io.bids.sidecars import Sidecars, is_spin_echo
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.nifti import read_header

_DATATYPES = ("anat", "func")
_GRADIENT_ECHO = ("MEGRE", "MPM", "VFA", "MTS", "T2starw", "bold")
# Spin echoes, and the reference images of a time series.
_NEVER = ("MESE", "T2w", "PDT2", "FLAIR", "IRT1", "inplaneT2", "sbref")
# The entities that BIDS allows a map under anat, in their order.
_OF_A_MAP = ("sub", "ses", "task", "acq", "ce", "rec", "run", "chunk")


@dataclass(frozen=True)
class BidsScan:
    """The files that give one set of maps.

    Attributes:
        name: What the files' names share.
        files: All echoes, parts, coils and weightings.
        prefix: The start of the maps' names, relative to the derivative data set.
    """

    name: Name
    files: tuple[Path, ...]
    prefix: str

    @property
    def label(self) -> str:
        """Tells the scan from all others of the data set."""
        return self.prefix.rpartition("/")[2]


def chosen_subjects(dataset: Path, labels: Sequence[str] | None) -> dict[str, Path]:
    """The folders of the subjects with these labels, or of all."""
    if dataset.is_file():
        raise InputError(f"{dataset} is a file; give the folder of the BIDS data set")
    with reading(dataset):
        next(dataset.iterdir(), None)  # glob passes over a folder that is missing or closed
        folders = subject_folders(dataset)
    if not folders:
        raise InputError(
            f"{dataset} has no sub-* folders; give the root of a BIDS data set, or map one scan "
            "with `admm-t2star fit`"
        )
    if labels is None:
        return folders
    wanted = {
        word.removeprefix("sub-") for label in labels for word in label.replace(",", " ").split()
    }
    if missing := sorted(wanted - folders.keys()):
        raise InputError(
            f"{dataset} has no sub-{', sub-'.join(missing)}; give --participant-label labels "
            f"such as {next(iter(folders))}"
        )
    return {label: folder for label, folder in folders.items() if label in wanted}


def scans_of(subject: Path, further: Collection[str] = ()) -> list[BidsScan]:
    """A subject's gradient-echo scans in all sessions, and its scans with `further` suffixes."""
    scans: dict[str, BidsScan] = {}
    sidecars = Sidecars()
    for folder in _data_folders(subject):
        files = defaultdict(list)
        for path in _listing(folder):
            name = Name.parse(NIFTI.sub("", path.name))
            if NIFTI.search(path.name) and name and name.get("sub"):
                files[name.scan].append((name, path))
        # Of two scans that differ only in their suffix, a gradient echo keeps the plain name.
        for name in sorted(
            files, key=lambda x: (x.suffix != "MEGRE", x.suffix in further, x.suffix, x.entities)
        ):
            if not _is_wanted(name, files[name], sidecars, further):
                continue
            label, extra = _label(name, folder.name, ""), name.suffix
            while label in scans:
                label, extra = _label(name, folder.name, extra), extra + folder.name
            prefix = (folder.relative_to(subject.parent) / label).as_posix()
            scans[label] = BidsScan(name, tuple(path for _, path in files[name]), prefix)
    return [scans[label] for label in sorted(scans)]


def _data_folders(subject: Path) -> Iterator[Path]:
    sessions = [
        path for path in _listing(subject) if path.name.startswith("ses-") and path.is_dir()
    ]
    for parent in (subject, *sessions):
        yield from (path for path in _listing(parent) if path.name in _DATATYPES and path.is_dir())


def _listing(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(folder.iterdir())


def _is_wanted(
    scan: Name, files: list[tuple[Name, Path]], sidecars: Sidecars, further: Collection[str]
) -> bool:
    echoes = {name.get("echo") for name, _ in files} - {None}
    try:
        if scan.suffix in ("MEGRE", *further):
            # One numbered echo alone is a broken scan, and one plain volume a combined image.
            return bool(echoes) or any(size > 1 for size in read_header(files[0][1]).shape[3:])
        if len(echoes) < 2 or scan.suffix in _NEVER:
            return False
        return scan.suffix in _GRADIENT_ECHO or not is_spin_echo(sidecars.of(files[0][1]))
    except InputError:  # the fit then meets the same fault, and reports it for this scan alone
        return True


def _label(name: Name, datatype: str, extra: str) -> str:
    """The scan's entities. `extra`, and those that a map may not have, are added to `acq`."""
    order = _OF_A_MAP if datatype == "anat" else (*_OF_A_MAP[:6], "dir", *_OF_A_MAP[6:])
    entities = dict(name.entities)
    extra += "".join(key + label for key, label in name.entities if key not in order)
    entities["acq"] = entities.get("acq", "") + extra
    return joined(tuple((key, entities[key]) for key in order if entities.get(key)))
