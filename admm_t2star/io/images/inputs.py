"""Reads the inputs of `fit`: NIfTI or DICOM, of one subject.

DICOM images are converted by dcm2niix, in a temporary folder.
"""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.bids.names import NIFTI
from admm_t2star.io.faults import broken_library, reading
from admm_t2star.io.formats.nifti import read_header
from admm_t2star.io.images import labels
from admm_t2star.io.images.read import EchoImages, read_echo_images
from admm_t2star.io.images.search import images_in, of_one_subject, subjects_files

# The user's own defaults are ignored. A file's name holds only its series number, as names reach
# the output; its folder is the study's UID, which does not.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-d", "9", "-f", "%k/series-%s")
_SIGNS_OF_DAMAGE = ("missing images", "interslice distance varies", "filesize <", "error:")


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


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM file, or a folder of them in which no scan is already NIfTI."""
    with reading(path):
        if not path.is_dir():
            return _has_preamble(path)
        images = images_in(path)
        plain = [p for p in images if not labels.is_computed(NIFTI.sub("", p.name), {})]
        if len(plain) > 1 or any(size > 1 for p in plain for size in read_header(p).shape[3:]):
            return False
        files = (file for file in path.rglob("[!.]*") if file.is_file())
        # Old DICOM files have no preamble, so without any NIfTI the converter is left to judge.
        return any(map(_has_preamble, files) if images else files)


@contextmanager
def converted(paths: Sequence[Path], findings: Findings) -> Iterator[Path]:
    """Yields a folder of NIfTI files and sidecars, which is removed afterwards.

    Args:
        paths: DICOM files, or folders that hold them at any depth and in any order.
        findings: Gets a warning if the converter finds the files incomplete.
    """
    with TemporaryDirectory(prefix="admm-t2star-") as name:
        scratch = Path(name)
        (target := scratch / "nifti").mkdir()
        is_one_folder = len(paths) == 1 and paths[0].is_dir()
        source = paths[0].absolute() if is_one_folder else _linked(paths, scratch / "dicom")
        done = _run_converter(source, target)
        studies = sorted({image.parent for image in target.rglob("*.nii")})
        # What the converter prints can name the patient, so it is never passed on.
        if not studies:
            raise InputError(
                f"there are no NIfTI images in {paths[0]}, and no DICOM images that dcm2niix can "
                f"convert (status {done.returncode}); check the path, and the space in TMPDIR"
            )
        said = (done.stdout + done.stderr).decode(errors="replace").lower()
        if done.returncode or any(sign in said for sign in _SIGNS_OF_DAMAGE):
            findings.warn(
                "damaged-dicom",
                "dcm2niix found some DICOM images damaged, missing or unevenly spaced",
                "check that the maps have all slices and echoes, or export the series again",
            )
        with_echoes = [study for study in studies if any(study.glob("*_e[0-9]*.nii"))] or studies
        if len(with_echoes) > 1:
            raise InputError(
                f"the DICOM files are of {len(with_echoes)} studies; give those of one, or convert "
                "them to BIDS for `admm-t2star bids`"
            )
        yield with_echoes[0].rename(scratch / "study")


def _has_preamble(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _linked(paths: Sequence[Path], folder: Path) -> Path:
    """The converter takes one folder, and would read all of that in which a named file lies."""
    folder.mkdir()
    files = (
        file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
    )
    for number, file in enumerate(filter(Path.is_file, files)):
        try:
            (folder / f"{number}.dcm").symlink_to(file.absolute())
        except OSError:  # Windows lets few users make links
            shutil.copyfile(file, folder / f"{number}.dcm")
    return folder


def _run_converter(source: Path, target: Path) -> subprocess.CompletedProcess[bytes]:
    try:
        import dcm2niix

        return dcm2niix.main([*_OPTIONS, "-o", str(target), str(source)], capture_output=True)
    except (ImportError, OSError) as error:
        raise broken_library(error) from error
