"""Reads the inputs of `fit`: NIfTI or DICOM, of one subject."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.images.dicom import converted, is_dicom
from admm_t2star.io.images.read import EchoImages, read_echo_images
from admm_t2star.io.images.search import of_one_subject, subjects_files


def read_inputs(
    paths: Sequence[Path],
    echo_times: Sequence[float] | None,
    series: str | None,
    subject: str | None,
) -> tuple[EchoImages, Path]:
    """The images, and the path that their maps are named after.

    Args:
        paths: Files or folders.
        echo_times: Seconds, in place of the files' own.
        series: Chooses among several scans.
        subject: The BIDS label that the maps will be filed under. It chooses among subjects.
    """
    subject = subject and subject.removeprefix("sub-")
    own = of_one_subject(paths, subject, series)
    kinds = [is_dicom(path) for path in own]
    if not any(kinds):
        return read_echo_images(own, echo_times, series, subject), paths[0]
    if not all(kinds):
        raise InputError(
            f"{own[kinds.index(True)]} is DICOM but {own[kinds.index(False)]} is not; give one kind"
        )
    subjects_files(dict.fromkeys(own, True), subject, series)  # refuses another subject's
    findings = Findings()
    with converted(own, findings) as folder:
        images = read_echo_images([folder], echo_times, series)
    # A DICOM folder often has the patient's name, so the maps take that of their series.
    name = Path(images.sources[0].removesuffix(".nii").partition("_")[0])
    return replace(images, findings=(*findings, *images.findings)), name
