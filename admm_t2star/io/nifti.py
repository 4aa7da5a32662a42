"""Maps as NIfTI files with JSON sidecars, named as BIDS names them."""

import glob
import json
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from admm_t2star._version import __version__
from admm_t2star.io.maps import Maps

SIDECAR_VERSION = 1
_SUFFIXES = ("R2starmap", "T2starmap", "S0map", "fieldmap", "desc-support_mask", "residual")


def file_patterns(prefix: str) -> list[str]:
    """Globs that match every file `write_maps` can write under this prefix."""
    names = [*_SUFFIXES, "echo-*_part-mag_MEGRE", "echo-*_part-phase_MEGRE"]
    return [f"{glob.escape(prefix)}_{name}{end}" for name in names for end in (".nii.gz", ".json")]


def write_maps(maps: Maps, prefix: Path) -> None:
    """Write `<prefix>_R2starmap.nii.gz` and its companions."""
    shared = {
        "EchoTime": maps.echo_times.tolist(),
        "SkullStripped": False,
        "SoftwareName": "admm-t2star",
        "SoftwareVersion": __version__,
        "SidecarVersion": SIDECAR_VERSION,
        "EstimationReference": "Huang, Lah, Allen, Qiu: Fast Nonconvex T2* Mapping Using ADMM",
        **maps.provenance,
        "Converged": maps.converged,
        "FailedSlices": {str(index): reason for index, reason in maps.failed_slices.items()},
        "Warnings": list(maps.warnings),
    }

    def write(suffix: str, volume: np.ndarray, units: str, **extra: Any) -> None:
        stem = f"{prefix}_{suffix}"
        _image(volume, maps).to_filename(f"{stem}.nii.gz")
        sidecar = json.dumps({"Units": units, **shared, **extra}, indent=2, allow_nan=False)
        Path(f"{stem}.json").write_text(sidecar + "\n")

    prefix.parent.mkdir(parents=True, exist_ok=True)
    write("R2starmap", maps.r2star, "1/s")
    write("T2starmap", maps.t2star, "s")
    write("S0map", maps.s0, "arbitrary")
    if maps.field_hz is not None:
        write("fieldmap", maps.field_hz, "Hz")
    write("desc-support_mask", maps.support.view(np.uint8), "arbitrary", Type="ROI")
    write("residual", maps.residual, "arbitrary")
    for index, echo in enumerate(() if maps.echoes is None else maps.echoes):
        name, time = f"echo-{index + 1}", float(maps.echo_times[index])
        write(f"{name}_part-mag_MEGRE", np.abs(echo), "arbitrary", EchoTime=time)
        write(f"{name}_part-phase_MEGRE", np.angle(echo), "rad", EchoTime=time)


def _image(volume: np.ndarray, maps: Maps) -> nibabel.Nifti1Image:
    image = nibabel.Nifti1Image(np.atleast_3d(volume), None)
    if maps.affine is not None:
        image.set_qform(maps.affine, code="scanner")
        image.set_sform(maps.affine, code="scanner")
    elif maps.voxel_size is not None:
        image.header.set_zooms(maps.voxel_size)
    known = maps.affine is not None or maps.voxel_size is not None
    image.header.set_xyzt_units("mm" if known else "unknown", "sec")
    return image
