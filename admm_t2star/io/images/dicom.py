"""Converts DICOM and PAR/REC with dcm2niix, and explains the faults that it reports.

What dcm2niix prints can name the patient, so it is searched but never passed on.
"""

import re
import shutil
import subprocess
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import (
    FETCH,
    broken_library,
    free_bytes,
    is_unfetched,
    no_temporary_room,
    reading,
    temporary_folder,
)
from admm_t2star.io.images import philips
from admm_t2star.io.images.archives import ARCHIVE

# The user's own defaults are ignored. A file's name holds only its series number, as names reach
# the output; its folder is the study's UID, which does not.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-d", "9", "-f", "%k/series-%s")
_EXPORT_AGAIN = "copy or export the series again"
# The words of dcm2niix for files that it could not use, each with their cause and its fix.
_FAULTS = {
    r"unsupported (transfer syntax|compression)|unable to (decode|decompress)|failed to decode"
    r"|decode failure|jpeg fragments\.": (
        "DICOM files have a compression that dcm2niix cannot decode",
        "export them uncompressed, or decompress them with `gdcmconv --raw`",
    ),
    r"filesize <|not large enough|corrupt file|appears corrupt": (
        "image files are truncated or damaged",
        _EXPORT_AGAIN,
    ),
}
_MISSING = re.compile(r"missing (images|dicoms)|images may be missing|only complete volumes")
_WRITTEN = re.compile(r"^convert \d+ dicom as .*[/\\](series-\S+) \(.*$", re.MULTILINE)
_DISK_FULL = re.compile(r"unable to write|disk full")
_LEAST_ROOM = 2**16  # bytes; some versions of dcm2niix do not notice that the disk is full


@dataclass(frozen=True)
class Conversion:
    """What dcm2niix made of the files.

    Attributes:
        folder: The NIfTI files and sidecars.
        faults: Why some files were not converted, each cause with its fix.
        incomplete: The stems, in lower case, of the NIfTI files that lack images.
    """

    folder: Path
    faults: Mapping[str, str]
    incomplete: Collection[str]

    def warn(self, used: Sequence[str], findings: Findings) -> None:
        """Warns of the faults that may concern the NIfTI files with the `used` names."""
        for cause, fix in self.faults.items():
            evidence = f"some {cause}, so the maps may lack slices or echoes"
            findings.warn("damaged-dicom", evidence, fix)
        if lacking := [name for name in used if Path(name).stem.lower() in self.incomplete]:
            evidence = f"dcm2niix found DICOM images missing from {lacking[0]}"
            findings.warn("damaged-dicom", evidence, _EXPORT_AGAIN)

    def explained(self, error: InputError) -> InputError:
        """A refusal of the converted files, led by the faults that may have caused it."""
        causes = [f"some {cause} ({fix})" for cause, fix in self.faults.items()]
        if self.incomplete and set(re.findall(r"(\S+)\.nii", str(error))) & set(self.incomplete):
            causes += [] if "missing" in str(error) else ["some DICOM images are missing"]
        return InputError(", and ".join([*causes, str(error)]))


@contextmanager
def converted(paths: Sequence[Path]) -> Iterator[Conversion]:
    """Yields the conversion, whose folder is removed afterwards, and explains refusals of it.

    `paths` are files, or folders that hold them at any depth and in any order.
    """
    with reading(paths[0]):
        found = [
            p for path in paths for p in (sorted(path.rglob("*")) if path.is_dir() else [path])
        ]
        files = list(filter(Path.is_file, found))
    with temporary_folder() as scratch:
        is_one_folder = len(paths) == 1 and paths[0].is_dir()
        source = paths[0].absolute() if is_one_folder else _gathered(files, scratch / "dicom", ())
        status, said = _run_converter(source, target := scratch / "nifti")
        has_scales = philips.has_scales(target) or any(map(philips.is_par, files))
        if has_scales and (odd := philips.with_a_scale_for_each_image(files)):
            source = _gathered(files, scratch / "scaled", odd)
            status, said = _run_converter(source, target)
        # Uneven pieces have lost their slices' positions, and could not be joined. The option is
        # not always given, as it would also stack the phases of a cine.
        if "trigger time varies" in said and any(target.rglob("*_Eq_1.nii")):
            status, said = _run_converter(source, target, "--ignore_trigger_times")
        faults = dict(fault for words, fault in _FAULTS.items() if re.search(words, said))
        faults |= _absent_data(found)
        studies = sorted({image.parent for image in target.rglob("*.nii")})
        if not studies:
            raise _nothing_converted(paths[0], files, faults, status)
        if status and not faults:
            faults[f"files could not be converted by dcm2niix (status {status})"] = _EXPORT_AGAIN
        with_echoes = [study for study in studies if any(study.glob("*_e[0-9]*.nii"))] or studies
        if len(with_echoes) > 1:
            raise InputError(
                f"the DICOM files are of {len(with_echoes)} studies; give those of one, or convert "
                "them to BIDS for `admm-t2star bids`"
            )
        # dcm2niix says what is wrong with a volume just before it names the file.
        pieces = _WRITTEN.split(said)
        pairs = zip(pieces[::2], pieces[1::2], strict=False)
        incomplete = {stem for before, stem in pairs if _MISSING.search(before)}
        conversion = Conversion(with_echoes[0].rename(scratch / "study"), faults, incomplete)
        try:
            yield conversion
        except InputError as error:
            raise conversion.explained(error) from error


def has_preamble(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _absent_data(paths: Sequence[Path]) -> dict[str, str]:
    """The faults that dcm2niix passes over, or does not explain."""
    faults = {}
    if any(map(is_unfetched, paths)):
        faults["files are links whose content is not there"] = FETCH
    if any(philips.is_par(path) and not philips.partner(path, ".REC").exists() for path in paths):
        faults["PAR files have no REC file"] = "put each beside its PAR file, under the same name"
    return faults


def _nothing_converted(
    path: Path, files: Sequence[Path], faults: Mapping[str, str], status: int
) -> InputError:
    if faults:
        return InputError(f"in {path}, the {' and '.join(faults)}; {'; '.join(faults.values())}")
    if archive := next((file for file in files if ARCHIVE.search(file.name)), None):
        return InputError(
            f"{path} holds archives such as {archive.name}, but no images; "
            "give an archive itself, or unpack them"
        )
    return InputError(
        f"there are no NIfTI images in {path}, and no DICOM images that dcm2niix can convert "
        f"(status {status}); check the path"
    )


def _gathered(files: Sequence[Path], folder: Path, to_rescale: Collection[Path]) -> Path:
    """The converter takes one folder, and would read all of that in which a named file lies."""
    folder.mkdir()
    for number, file in enumerate(files):
        target = folder / f"{number}.dcm"
        if philips.is_par(file):
            target = target.with_suffix(".PAR")
            if (data := philips.partner(file, ".REC")).exists():
                _link(data, target.with_suffix(".REC"))
        if file in to_rescale:
            philips.write_with_true_scale(file, target)
        elif file.suffix.lower() != ".rec":
            _link(file, target)
    return folder


def _link(file: Path, target: Path) -> None:
    try:
        target.symlink_to(file.absolute())
    except OSError:  # Windows lets few users make links
        shutil.copyfile(file, target)


def _run_converter(source: Path, target: Path, *options: str) -> tuple[int, str]:
    """Its exit status, and what it printed in lower case."""
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    try:
        import dcm2niix

        words = [*_OPTIONS, *options, "-o", str(target), str(source)]
        done = dcm2niix.main(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    except (ImportError, OSError) as error:
        raise broken_library(error) from error
    said = done.stdout.decode(errors="replace").lower()
    if _DISK_FULL.search(said) or free_bytes(target) < _LEAST_ROOM:
        raise no_temporary_room()
    return done.returncode, said
