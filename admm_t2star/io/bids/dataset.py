"""The multi-echo scans of a BIDS data set, and the images that are of none."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from admm_t2star.data.study import LeftOut
from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI, Name, joined, looks_like_an_echo, subject_folders
from admm_t2star.io.bids.sidecars import Sidecars, is_spin_echo
from admm_t2star.io.faults import is_unfetched, reading
from admm_t2star.io.formats.nifti import read_header

_DATATYPES = ("anat", "func")
_GRADIENT_ECHO = ("MEGRE", "MPM", "VFA", "MTS", "T2starw", "bold")
# Spin echoes, and the reference images of a time series.
_NEVER = ("MESE", "T2w", "PDT2", "FLAIR", "IRT1", "inplaneT2", "sbref")
# The entities that BIDS allows a map under anat, in their order.
_OF_A_MAP = ("sub", "ses", "task", "acq", "ce", "rec", "run", "chunk")
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")
# Their echoes are not meant for R2*.
_OTHER_DATATYPES = ("fmap", "dwi", "perf")
_IMAGE = re.compile(r"\.(nii|img|mnc|mgh|mgz|nrrd|mha|dcm|ima|par)(\.\w{2,3})?$", re.IGNORECASE)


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
            # Under its own name, a file in the wrong folder would hide another subject's scan.
            owner = {"sub": subject.name.removeprefix("sub-")}
            filed = Name(tuple((dict(name.entities) | owner).items()), name.suffix)
            label, extra = _label(filed, folder.name, ""), name.suffix
            while label in scans:
                label, extra = _label(filed, folder.name, extra), extra + folder.name
            prefix = (folder.relative_to(subject.parent) / label).as_posix()
            scans[label] = BidsScan(name, tuple(path for _, path in files[name]), prefix)
    return [scans[label] for label in sorted(scans)]


def left_out(folder: Path, dataset: Path, used: Collection[Path], output: Path) -> list[LeftOut]:
    """The images that are not `used`: of a subject's `folder`, or of no subject if it is the root.

    `output` is the folder of the maps, which may lie in the data set.
    """
    found, seen = [], {output.resolve()}
    for top, folders, files in os.walk(folder, followlinks=True):
        here = Path(top)
        is_other = here != dataset and "dataset_description.json" in files
        if here.resolve() in seen or (is_other and folder == dataset):
            folders.clear()
            continue
        seen.add(here.resolve())
        skipped = (".", "sub-", *_NOT_RAW) if here == dataset else (".",)
        folders[:] = sorted(name for name in folders if not name.startswith(skipped))
        for path in (here / name for name in sorted(files) if not name.startswith(".")):
            is_folder_link = not path.suffix and path.name not in _NOT_RAW and is_unfetched(path)
            if is_folder_link or (_IMAGE.search(path.name) and path not in used):
                found.append(_explained(path, path.relative_to(dataset)))
    return found


def _explained(path: Path, relative: Path) -> LeftOut:
    name, folders = Name.parse(NIFTI.sub("", path.name)), relative.parts[:-1]
    is_doubtful = looks_like_an_echo(path) and not set(folders) & set(_OTHER_DATATYPES)
    if not _IMAGE.search(path.name):
        reason = "it is a link whose content is not there"
        is_doubtful = path.name.startswith(("sub-", "ses-", *_DATATYPES))
    elif not NIFTI.search(path.name):
        reason = "it is not NIfTI"
    elif not re.fullmatch(rf"sub-[^/]*/(ses-[^/]*/)?({'|'.join(_DATATYPES)})", "/".join(folders)):
        reason = "it is not in a subject's anat or func folder"
    elif not (name and name.get("sub")):
        reason = "its name is not of the form sub-01_echo-1_MEGRE"
    elif not name.get("echo") and looks_like_an_echo(Path(re.sub("_ME(GRE|SE)", "", path.name))):
        reason = "its name has no entity such as echo-1"
    else:
        reason, is_doubtful = "it is not of a multi-echo scan to be fitted", False
    return LeftOut(relative.as_posix(), reason, is_doubtful)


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
