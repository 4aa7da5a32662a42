"""Philips's PAR/REC pairs, and its scales.

A stored value PV is displayed as PV·RS + RI, and the signal is that divided by RS·SS, where SS is
a private tag. dcm2niix gives the signal only if all images of a volume share RS, RI and SS.
"""

import re
import struct
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from admm_t2star.io.faults import reading

_SS, _CREATOR = 0x2005100E, "Philips MR Imaging DD 001"
# An image's line in a PAR file of version 4: five counters, six other columns, RI, RS and SS.
_PAR_IMAGE = re.compile(rb"^((?: *-?\d+ ){11}) *(\S+) +(\S+) +(\S+)(?=( +\S+){27})", re.MULTILINE)

_Scale = tuple[float, float, float]  # RI, RS and SS


def is_par(path: Path) -> bool:
    if path.suffix.lower() != ".par" or not path.is_file():
        return False
    with reading(path), path.open("rb") as file:
        return b"CLINICAL TRYOUT" in file.read(1024)  # FSL's motion parameters are .par too


def partner(path: Path, suffix: str) -> Path:
    """The other file of a PAR/REC pair, whose `suffix` may be in either case."""
    lower = path.with_suffix(suffix.lower())
    return lower if lower.exists() else path.with_suffix(suffix)


def has_scales(folder: Path) -> bool:
    """Whether dcm2niix found the private scale in any series that it wrote into the folder."""
    return any(b'"PhilipsScaleSlope"' in path.read_bytes() for path in folder.rglob("*.json"))


def with_a_scale_for_each_image(files: Sequence[Path]) -> set[Path]:
    """The PAR files and classic DICOM files of the series in which a volume has several scales."""
    scales: dict[tuple[Hashable, Hashable], set[_Scale]] = defaultdict(set)
    members = defaultdict(set)
    for path in files:
        with suppress(Exception):  # a file that is no such image is for dcm2niix to judge
            for series, volume, scale in _scales(path):
                scales[series, volume].add(scale)
                members[series].add(path)
    return {path for key in scales if len(scales[key]) > 1 for path in members[key[0]]}


def write_with_true_scale(path: Path, target: Path) -> None:
    """Writes a copy whose displayed values are the signal."""

    def line(match: re.Match[bytes]) -> bytes:
        intercept, slope, private = map(float, match.group(2, 3, 4))
        if not slope * private:
            return match[0]
        return match[1] + b"%.9g %.9g %.9g" % (intercept / (slope * private), 1 / private, private)

    with reading(path):
        if is_par(path):
            target.write_bytes(_PAR_IMAGE.sub(line, path.read_bytes()))
            return
        with _dicom(path, stop_before_pixels=False) as file:
            intercept, slope, private = _scale(file)
            file.RescaleIntercept = f"{intercept / (slope * private):.9g}"
            file.RescaleSlope = f"{1 / private:.9g}"
            del file[_private_tag(file)]
            file.pop("RealWorldValueMappingSequence", None)
            file.save_as(target)


def undo_second_scaling(path: Path, sidecar: Mapping[str, Any], values: np.ndarray) -> np.ndarray:
    """The signal, from the `values` of a NIfTI file that holds floats.

    Where each image has its own RS, dcm2niix stores the displayed values, and still gives the
    header the scale of the first image's stored ones. RS·SS is the same throughout a series.
    """
    slope, private = (sidecar.get(f"Philips{name}Slope") for name in ("Rescale", "Scale"))
    if not (isinstance(slope, int | float) and isinstance(private, int | float) and slope):
        return values
    with reading(path):
        image: Any = nibabel.load(path)
    is_twice = abs(image.dataobj.slope * private - 1) < 1e-3
    return (values - image.dataobj.inter) / slope if is_twice else values


def _scales(path: Path) -> Iterator[tuple[Hashable, Hashable, _Scale]]:
    """The series, the volume and the scale of each image in a file."""
    if is_par(path):
        for counters, intercept, slope, private, _ in _PAR_IMAGE.findall(path.read_bytes()):
            _, echo, _, _, part = counters.split()[:5]
            yield path, (echo, part), (float(intercept), float(slope), float(private))
        return
    with _dicom(path, stop_before_pixels=True) as file:
        if all((scale := _scale(file))[1:]):
            series = file.get("StudyInstanceUID"), file.get("SeriesNumber")
            yield series, (file.get("EchoTime"), str(file.get("ImageType"))), scale


@contextmanager
def _dicom(path: Path, stop_before_pixels: bool) -> Iterator[Any]:
    import pydicom

    with warnings.catch_warnings(action="ignore"):  # they quote the file's values
        yield pydicom.dcmread(path, stop_before_pixels=stop_before_pixels)


def _scale(file: Any) -> _Scale:
    private = file[_private_tag(file)].value
    if isinstance(private, bytes):  # without its creator, the tag has no known type
        (private,) = struct.unpack("<f", private)
    return float(file.get("RescaleIntercept", 0)), float(file.get("RescaleSlope", 1)), private


def _private_tag(file: Any) -> int:
    is_declared = _CREATOR in file.private_creators(0x2005)
    return int(file.private_block(0x2005, _CREATOR).get_tag(0x0E)) if is_declared else _SS
