"""Maps as NIfTI files with JSON sidecars, named as BIDS names them."""

import glob
import json
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal.igzip import IGzipFile

from admm_t2star._version import __version__
from admm_t2star.data.maps import Maps
from admm_t2star.kernels.instruction_set import KERNELS

SIDECAR_VERSION = 3
SCANNER_SPACE = 1
_SOFTWARE = "admm-t2star"
_SUFFIXES = (
    "R2starmap",
    "T2starmap",
    "S0map",
    "fieldmap",
    "residual",
    "uncertainty",
    "desc-support_mask",
    "desc-tissue_mask",
)
_INTERVAL = "Half-width of a 90% interval for R2*"
# By the attribute of `Maps`: the suffix, the units and the description.
_WATER_FAT = {
    "fat_fraction": ("FFmap", "percent", "Fat fraction, F / (W + F), not corrected for T1"),
    "fat_fraction_uncertainty": (
        "FFuncertainty",
        "percent",
        "Half-width of a 90% interval for the fat fraction",
    ),
    "water": ("water", "arbitrary", "The signal of water at TE = 0"),
    "fat": ("fat", "arbitrary", "The signal of fat at TE = 0"),
}
_AMBIGUOUS = "desc-ambiguous_mask"
_WATER_FAT_SUFFIXES = (*(suffix for suffix, _, _ in _WATER_FAT.values()), _AMBIGUOUS)
# Compressing takes the time, and leaves Python's lock free.
_WRITERS = 2


def file_names(prefix: str, echoes: Iterable[int]) -> list[str]:
    """The files of the maps under this prefix, and of the echoes with these numbers."""
    parts = [f"echo-{n}_part-{part}_MEGRE" for n in echoes for part in ("mag", "phase")]
    return _with_sidecars(prefix, [*_SUFFIXES, *parts])


def water_fat_names(prefix: str) -> list[str]:
    """The further files under this prefix when water and fat are separated."""
    return _with_sidecars(prefix, _WATER_FAT_SUFFIXES)


def _with_sidecars(prefix: str, suffixes: Iterable[str]) -> list[str]:
    return [f"{prefix}_{name}{end}" for name in suffixes for end in (".nii.gz", ".json")]


def written_by_signal_models(prefix: Path) -> Iterator[str]:
    """The names of a signal model's further maps that this package wrote there.

    A scanner's own water and fat images may have the same names.
    """
    for suffix in (*_WATER_FAT_SUFFIXES, "desc-*_parameter"):
        for sidecar in prefix.parent.glob(f"{glob.escape(prefix.name)}_{suffix}.json"):
            if b'"MapName": ' in sidecar.read_bytes():
                yield from (sidecar.name, f"{sidecar.stem}.nii.gz")


def written_weightings(prefix: Path) -> Iterator[str]:
    """The names of the files with each weighting's S0 that this package wrote there."""
    for sidecar in prefix.parent.glob(f"{glob.escape(prefix.name)}_desc-*_S0map.json"):
        if b'"Weighting": ' in sidecar.read_bytes():
            yield from (sidecar.name, f"{sidecar.stem}.nii.gz")


def written_echoes(prefix: Path) -> Iterator[int]:
    """The numbers of the echoes that this package wrote there. Raw images have the same names."""
    for number in count(1):
        try:
            sidecar = Path(f"{prefix}_echo-{number}_part-mag_MEGRE.json").read_bytes()
        except OSError:
            return
        if f'"SoftwareName": "{_SOFTWARE}"'.encode() in sidecar:
            yield number


def write_maps(maps: Maps, prefix: Path, space: int = SCANNER_SPACE) -> None:
    """Write `<prefix>_R2starmap.nii.gz` and its companions; `space` is the affine's NIfTI code."""
    shared = {
        "EchoTime": maps.echo_times.tolist(),
        "SkullStripped": False,
        "SoftwareName": _SOFTWARE,
        "SoftwareVersion": __version__,
        "Kernels": KERNELS,
        "SidecarVersion": SIDECAR_VERSION,
        "EstimationReference": "Huang, Lah, Allen, Qiu: Fast Nonconvex T2* Mapping Using ADMM",
        **maps.provenance,
        "Converged": maps.converged,
        "FailedSlices": {str(index): reason for index, reason in maps.failed_slices.items()},
        "Warnings": list(maps.warnings),
        "Notes": list(maps.notes),
    }

    def write(suffix: str, volume: np.ndarray, units: str, extra: dict[str, Any]) -> None:
        stem = f"{prefix}_{suffix}"
        # ISA-L is several times as fast as zlib. With no date, equal maps give equal files.
        with IGzipFile(f"{stem}.nii.gz", "wb", compresslevel=1, mtime=0) as stream:
            _image(volume, maps, space).to_stream(stream)
        sidecar = json.dumps({"Units": units, **shared, **extra}, indent=2, allow_nan=False)
        Path(f"{stem}.json").write_text(sidecar + "\n")

    prefix.parent.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(_WRITERS) as writers:
        jobs: list[Future[None]] = []
        for contents in _contents(maps):
            if len(jobs) > _WRITERS:  # so that few derived volumes are held at once
                jobs.pop(0).result()
            jobs.append(writers.submit(write, *contents))
        for job in jobs:
            job.result()


def quantities(maps: Maps) -> Iterator[tuple[str, np.ndarray, str, dict[str, Any]]]:
    """Each map's suffix, volume, units and own entries in its sidecar."""
    yield "R2starmap", maps.r2star, "1/s", {}
    yield "T2starmap", maps.t2star, "s", {}
    first = next(iter(maps.s0_by_weighting), None)
    yield "S0map", maps.s0, "arbitrary", {"Weighting": first} if first else {}
    for label, s0 in maps.s0_by_weighting.items():
        yield f"desc-{label}_S0map", s0, "arbitrary", {"Weighting": label}
    if maps.field_hz is not None:
        yield "fieldmap", maps.field_hz, "Hz", {}
    if maps.uncertainty is not None:
        yield "uncertainty", maps.uncertainty, "1/s", {"Description": _INTERVAL}
    yield "residual", maps.residual, "arbitrary", {}
    for name, (suffix, units, description) in _WATER_FAT.items():
        if (volume := getattr(maps, name)) is not None:
            yield suffix, volume, units, {"MapName": name, "Description": description}
    labels: list[str] = []
    for name, volume in maps.parameters.items():
        # A BIDS label has only letters and digits, so two names may need a number to differ.
        label = re.sub("[^A-Za-z0-9]", "", name) or "map"
        labels.append(label.lower())
        label += "" if labels.count(labels[-1]) == 1 else f"{len(labels)}"
        yield f"desc-{label}_parameter", volume, "arbitrary", {"MapName": name}


def _contents(maps: Maps) -> Iterator[tuple[str, np.ndarray, str, dict[str, Any]]]:
    """As `quantities`, with the masks and the echoes."""
    yield from quantities(maps)
    yield "desc-support_mask", maps.support.view(np.uint8), "arbitrary", {"Type": "ROI"}
    if maps.tissue is not None:
        yield "desc-tissue_mask", maps.tissue.view(np.uint8), "arbitrary", {"Type": "ROI"}
    if maps.ambiguous is not None:
        own = {"Type": "ROI", "MapName": "ambiguous"}
        yield _AMBIGUOUS, maps.ambiguous.view(np.uint8), "arbitrary", own
    for index, echo in enumerate(() if maps.echoes is None else maps.echoes):
        name, time = f"echo-{index + 1}", {"EchoTime": float(maps.echo_times[index])}
        yield f"{name}_part-mag_MEGRE", np.abs(echo), "arbitrary", time
        yield f"{name}_part-phase_MEGRE", np.angle(echo), "rad", time


def _image(volume: np.ndarray, maps: Maps, space: int) -> nibabel.Nifti1Image:
    image = nibabel.Nifti1Image(np.atleast_3d(volume), None)
    if maps.affine is not None:
        image.set_qform(maps.affine, code=space)
        image.set_sform(maps.affine, code=space)
    elif maps.voxel_size is not None:
        image.header.set_zooms(maps.voxel_size)
    known = maps.affine is not None or maps.voxel_size is not None
    image.header.set_xyzt_units("mm" if known else "unknown", "sec")
    return image
