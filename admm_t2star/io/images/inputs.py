"""Reads the inputs of `fit`: NIfTI, DICOM or PAR/REC of one subject, which may be in archives.

Archives are unpacked and DICOM is converted in a temporary folder.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.nifti import read_header
from admm_t2star.io.images import archives, labels
from admm_t2star.io.images.dicom import converted, has_preamble
from admm_t2star.io.images.philips import is_par, partner
from admm_t2star.io.images.read import EchoImages, read_echo_images
from admm_t2star.io.images.search import images_in, of_one_subject, subjects_files


def read_inputs(
    paths: Sequence[Path],
    echo_times: Sequence[float] | None,
    series: str | None,
    subject: str | None,
    field_strength: float | None = None,
) -> tuple[EchoImages, Path]:
    """The images, and the path that their maps are named after.

    Args:
        paths: Files or folders.
        echo_times: Seconds, in place of the files' own.
        series: Chooses among several scans.
        subject: The BIDS label that the maps will be filed under. It chooses among subjects.
        field_strength: Tesla, in place of the files' own.
    """
    subject = subject and subject.removeprefix("sub-")
    with archives.unpacked(_meant(paths)) as plain:
        own = of_one_subject(plain, subject, series)
        kinds = [is_dicom(path) for path in own]
        if not any(kinds):
            images = read_echo_images(own, echo_times, series, subject, field_strength)
            return images, archives.named(paths[0])
        if not all(kinds):
            raise InputError(
                f"{own[kinds.index(True)]} is DICOM but {own[kinds.index(False)]} is not; "
                "give one kind"
            )
        subjects_files(dict.fromkeys(own, True), subject, series)  # refuses another subject's
        findings = Findings()
        with converted(own) as conversion:
            images = read_echo_images([conversion.folder], echo_times, series, None, field_strength)
    conversion.warn(images.sources, findings)
    # A DICOM folder often has the patient's name, so the maps take that of their series.
    name = Path(images.sources[0].removesuffix(".nii").partition("_")[0])
    return replace(images, findings=(*findings, *images.findings)), name


def _meant(paths: Sequence[Path]) -> list[Path]:
    """A DICOMDIR stands for its folder, and a REC file for its PAR file."""
    paths = list(map(Path, paths))
    # Among other files, a DICOMDIR was only caught by a shell's pattern.
    if all(path.name.upper() == "DICOMDIR" and path.is_file() for path in paths):
        return [path.parent for path in paths]
    is_rec = {path: path.suffix.lower() == ".rec" and path.is_file() for path in paths}
    return list(dict.fromkeys(partner(path, ".PAR") if is_rec[path] else path for path in paths))


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM or PAR file, or a folder of them in which no scan is NIfTI yet."""
    with reading(path):
        if not path.is_dir():
            return _is_export(path)
        images = images_in(path)
        plain = [p for p in images if not labels.is_computed(NIFTI.sub("", p.name), {})]
        if len(plain) > 1 or any(size > 1 for p in plain for size in read_header(p).shape[3:]):
            return False
        files = (file for file in path.rglob("[!.]*") if not file.is_dir())
        # Old DICOM files have no preamble, so without any NIfTI the converter is left to judge.
        return any(map(_is_export, filter(Path.is_file, files)) if images else files)


def _is_export(path: Path) -> bool:
    return has_preamble(path) or is_par(path)
