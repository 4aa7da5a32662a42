"""Echo images that are already reconstructed, as NIfTI files with JSON sidecars."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.echo_times import checked_echo_times
from admm_t2star.io.faults import reading
from admm_t2star.io.text import parse_json, read_text

_NIFTI = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_IN_NAME = {
    "magnitude": r"part-mag",
    "phase": r"part-phase|ph|phase\d?",
    "real": r"part-real|real",
    "imaginary": r"part-imag|imaginary",
}
_IN_IMAGE_TYPE = {
    "magnitude": {"M", "MAGNITUDE"},
    "phase": {"P", "PHASE"},
    "real": {"R", "REAL"},
    "imaginary": {"I", "IMAGINARY"},
}
_DERIVED = re.compile(r"_(\w*map|mask|dseg)$")
_ECHO_NUMBER = re.compile(r"_(?:echo-|e)(\d+)(?=_|$)")
# Interpolation leaves a few negative voxels in a magnitude image, but they are small.
_NEGATIVE_ENERGY = 0.02
_CEILINGS = (255, 4095, 32767, 65535)


@dataclass(frozen=True)
class EchoImages:
    """Images on one grid, sorted by echo time.

    Attributes:
        magnitude: `(echo, x, y, z)` float32.
        phase: The same in radians; None if the input has none.
        echo_times: `(echo,)` seconds, ascending.
        affine: `(4, 4)`, voxel indices to RAS millimetres.
        space: The NIfTI code of the affine; with 0, only its voxel size means anything.
        warnings: What the user should know about how the files were understood.
    """

    magnitude: np.ndarray
    phase: np.ndarray | None
    echo_times: np.ndarray
    affine: np.ndarray
    space: int
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Image:
    path: Path
    part: str
    values: np.ndarray
    affine: np.ndarray
    space: int
    sidecar: dict[str, Any]

    @property
    def times(self) -> list[float] | None:
        stated = self.sidecar.get("EchoTime", self.sidecar.get("EchoTimes"))
        return None if stated is None else np.ravel(stated).tolist()


def read_echo_images(paths: Sequence[Path], echo_times: Sequence[float] | None) -> EchoImages:
    """Read a 4D NIfTI, or one file per echo, or a folder of them.

    `echo_times` (seconds) replace the sidecars'. They follow the echo numbers in the sidecars or
    file names, and without those the order of the files.
    """
    warnings: list[str] = []
    images = [_read(path) for path in _files(paths, warnings)]
    _check_same_grid(images)
    parts = {part: _in_order([i for i in images if i.part == part]) for part in _IN_NAME}
    leading = parts["magnitude"] or parts["real"]
    if not leading:
        raise InputError(f"{images[0].path.name} is a {images[0].part} image; add the magnitudes")
    magnitude, phase = _magnitude_and_phase(parts, warnings)
    if len(magnitude) < 2:
        raise InputError(
            "there is one echo, and R2* needs at least two; give all the echoes' files"
        )
    if not all(echo.any() for echo in magnitude):
        raise InputError("a magnitude image is all zero; check the files, or leave that echo out")
    top = magnitude.max()
    if top in _CEILINGS and (magnitude == top).sum() > 0.01 * (magnitude > top / 4).sum():
        warnings.append(f"the images are clipped at {top:.0f}, which lowers R2*; export them again")
    times = _echo_times(leading, echo_times, len(magnitude), warnings)
    order = np.argsort(times)
    if magnitude[order[-1]].sum(dtype=float) > magnitude[order[0]].sum(dtype=float):
        warnings.append(
            "the last echo is brighter than the first; check the order and scaling of the echoes"
        )
    phase = None if phase is None else phase[order]
    grid = (leading[0].affine, leading[0].space)
    return EchoImages(magnitude[order], phase, times[order], *grid, tuple(warnings))


def _stem(path: Path) -> str:
    return _NIFTI.sub("", path.name)


def _files(paths: Sequence[Path], warnings: list[str]) -> list[Path]:
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
            continue
        with reading(path):
            found = [p for p in path.iterdir() if _NIFTI.search(p.name) and p.name[0] != "."]
        echoes = [p for p in found if not _DERIVED.search(_stem(p))]
        echoes = [p for p in echoes if _ECHO_NUMBER.search(_stem(p))] or echoes
        if left := sorted(p.name for p in found if p not in echoes):
            warnings.append(f"these files are not echoes and were left out: {', '.join(left)}")
        files += sorted(echoes, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(9), p.name))
    if not files:
        raise InputError(
            "there are no .nii or .nii.gz echo images there; name them or their folder"
        )
    return files


def _read(path: Path) -> _Image:
    from admm_t2star.io.formats.nifti import read_nifti  # nibabel is slow to import

    values, affine, space = read_nifti(path)
    if values.ndim > 4 and values.shape[3] == 1:
        values = values[:, :, :, 0]  # the standard puts what is not time on the fifth axis
    if values.ndim > 4 or values.dtype.kind not in "iufc":
        raise InputError(f"{path.name} is not a 3D or 4D numeric image; put echoes on axis four")
    with np.errstate(over="ignore"):
        values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{path.name} has NaN or infinite voxels; replace them with zeros")
    values = np.moveaxis(values.reshape(values.shape + (1,) * (4 - values.ndim)), 3, 0)
    beside = path.with_name(f"{_stem(path)}.json")
    sidecar = parse_json(read_text(beside), beside) if beside.is_file() else {}
    if not isinstance(sidecar, dict):
        raise InputError(f"{beside.name} is not a JSON object; correct or remove it")
    return _Image(path, _part(path, sidecar), values, affine, space, sidecar)


def _part(path: Path, sidecar: dict[str, Any]) -> str:
    words = re.findall(r"\w+", f"{sidecar.get('ImageType')} {sidecar.get('ComplexImageComponent')}")
    name = _stem(path).lower()
    by_name = {p for p, mark in _IN_NAME.items() if re.search(rf"(^|_)({mark})(_|$)", name)}
    by_type = {p for p, marks in _IN_IMAGE_TYPE.items() if marks & {w.upper() for w in words}}
    if len(by_type) > 1:  # Philips writes M for "modality" whatever the image is
        by_type.discard("magnitude")
    if sidecar.get("Units") == "rad":
        by_type.add("phase")
    if len(marked := by_name | by_type) > 1:
        raise InputError(
            f"{path.name} is marked as both {' and '.join(sorted(marked))}; "
            "correct its name or its sidecar"
        )
    return marked.pop() if marked else "magnitude"


def _check_same_grid(images: list[_Image]) -> None:
    first = images[0]
    for image in images[1:]:
        same_shape = image.values.shape[1:] == first.values.shape[1:]
        if not same_shape or not np.allclose(image.affine, first.affine, atol=1e-2):
            raise InputError(
                f"{image.path.name} and {first.path.name} differ in size or position; "
                "give the echoes of one scan"
            )


def _in_order(images: list[_Image]) -> list[_Image]:
    """A shell sorts echo 10 before echo 2, so the order of the paths comes last."""
    in_names = [_ECHO_NUMBER.findall(_stem(image.path)) for image in images]
    for keys in (
        [image.sidecar.get("EchoNumber") for image in images],
        [int(found[-1]) if found else None for found in in_names],
        [image.times[0] if image.times else None for image in images],
    ):
        if all(isinstance(key, int | float) for key in keys) and len(set(keys)) == len(keys):
            return [images[index] for index in np.argsort(np.array(keys))]
    numbers = [found[-1] for found in in_names if found]
    if len(set(numbers)) < len(numbers):
        raise InputError("several files have the same echo number; give the echoes of one scan")
    return images


def _magnitude_and_phase(
    parts: dict[str, list[_Image]], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    leading = parts["magnitude"] or parts["real"]
    partner = parts["phase"] if parts["magnitude"] else parts["imaginary"]
    values = np.concatenate([image.values for image in leading])
    if len(leading) > 1 and len(values) > len(leading):
        raise InputError("several files are 4D; give one 4D file, or one 3D file per echo")
    if values.dtype.kind == "c":
        return np.abs(values), np.angle(values)
    count = sum(len(image.values) for image in partner)
    times = [[t for i in images for t in i.times or ()] for images in (leading, partner)]
    if (partner or not parts["magnitude"]) and (
        count != len(values) or (all(times) and times[0] != times[1])
    ):
        kind = "phase" if parts["magnitude"] else "imaginary"
        raise InputError(
            f"the {len(values)} {leading[0].part} and {count} {kind} images are not the same "
            "echoes; give both parts of every echo"
        )
    other = np.concatenate([image.values for image in partner]) if partner else None
    if not parts["magnitude"]:
        assert other is not None
        return np.hypot(values, other), np.arctan2(other, values)
    for image in leading:
        _check_is_magnitude(image)
    return np.maximum(values, 0), None if other is None else _in_radians(other, warnings)


def _check_is_magnitude(image: _Image) -> None:
    for echo in image.values:
        energy = np.square(echo, dtype=float)
        is_signed = energy[echo < 0].sum() > _NEGATIVE_ENERGY * energy.sum()
        # Wrapped phase stored without a sign fills its range to the very end, and evenly.
        top = float(echo.max())
        fills_range = any(0.998 * end < top <= 1.0001 * end for end in (2 * np.pi, 4095))
        if is_signed or (fills_range and 0.35 < np.median(echo) / top < 0.65):
            raise InputError(
                f"{image.path.name} looks like a phase image, not a magnitude; "
                "put _part-phase in its name, or leave it out"
            )


def _in_radians(phase: np.ndarray, warnings: list[str]) -> np.ndarray | None:
    low, high = float(phase.min()), float(phase.max())
    if max(-low, high) <= 2 * np.pi + 1e-3:
        return phase
    if -4096 <= low < -4000 and 4000 < high <= 4096:
        warnings.append("the phase was converted to radians from the range -4096 to 4096")
        return phase * np.float32(np.pi / 4096)
    if 0 <= low < 50 and 4045 < high <= 4096:
        warnings.append("the phase was converted to radians from the range 0 to 4096")
        return (phase - 2048) * np.float32(np.pi / 2048)
    warnings.append(f"the phase runs from {low:g} to {high:g}, in no known unit, and is not used")
    return None


def _echo_times(
    images: list[_Image], given: Sequence[float] | None, echoes: int, warnings: list[str]
) -> np.ndarray:
    stated = [time for image in images for time in image.times or ()]
    if given is not None:
        times = checked_echo_times(given, echoes)
        comparable = len(stated) == echoes and all(isinstance(t, int | float) for t in stated)
        if comparable and not np.allclose(stated, times, rtol=0.01):
            warnings.append(f"--te replaces the different echo times of the sidecars, {stated}")
        return times
    if missing := [image.path.name for image in images if not image.times]:
        raise InputError(
            f"{missing[0]} has no JSON sidecar with an EchoTime; give --te, such as --te 4,9,15ms"
        )
    return checked_echo_times(stated, echoes, "the sidecars")
