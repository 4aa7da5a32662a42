"""Maps as NIfTI files with JSON sidecars, named as BIDS names them."""

import glob
import json
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal.igzip import IGzipFile

from admm_t2star._version import __version__
from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import TABLE, WEIGHTING, ModelOutputs, split_name
from admm_t2star.kernels.instruction_set import KERNELS
from admm_t2star.parallel.read_ahead import read_side_by_side

# Version 4 added `Findings`, `Regularised`, `Sources`, the acquisition, and `MapName` to every map.
SIDECAR_VERSION = 4
SCANNER_SPACE = 1
_SOFTWARE = "admm-t2star"
_OURS = f'"SoftwareName": "{_SOFTWARE}"'.encode()

# A file's suffix, its volume, and the entries that only its own sidecar has.
_Contents = tuple[str, np.ndarray, dict[str, Any]]


def file_names(prefix: str, outputs: ModelOutputs, echoes: Iterable[int]) -> list[str]:
    """The files of a model's maps under this prefix, and of the echoes with these numbers."""
    suffixes = [row.suffix for row in outputs.rows]
    suffixes += [_echo(n, part, outputs) for n in echoes for part in ("mag", "phase")]
    return [f"{prefix}_{suffix}{end}" for suffix in suffixes for end in (".nii.gz", ".json")]


def written_maps(prefix: Path) -> Iterator[str]:
    """The names of the maps that this package wrote under a prefix, for any signal model.

    The sidecars are read, since a scanner's own water and fat images may have the same names.
    """
    marks = {row.suffix: _OURS for row in TABLE}
    marks |= {"desc-*_parameter": _OURS, "desc-*_S0map": b'"Weighting": '}
    for suffix, mark in marks.items():
        for sidecar in prefix.parent.glob(f"{glob.escape(prefix.name)}_{suffix}.json"):
            if mark in sidecar.read_bytes():
                yield from (sidecar.name, f"{sidecar.stem}.nii.gz")


def written_echoes(prefix: Path, outputs: ModelOutputs) -> Iterator[int]:
    """The numbers of the echoes that this package wrote there. Raw images have the same names."""
    for number in count(1):
        try:
            sidecar = Path(f"{prefix}_{_echo(number, 'mag', outputs)}.json").read_bytes()
        except OSError:
            return
        if _OURS in sidecar:
            yield number


def write_maps(maps: Maps, outputs: ModelOutputs, prefix: Path, space: int) -> None:
    """Write `<prefix>_R2starmap.nii.gz` and its companions; `space` is the affine's NIfTI code."""
    shared = {
        "EchoTime": maps.echo_times.tolist(),
        "SkullStripped": False,
        "SoftwareName": _SOFTWARE,
        "SoftwareVersion": __version__,
        "Kernels": KERNELS,
        "SidecarVersion": SIDECAR_VERSION,
        "EstimationReference": "Huang, Lah, Allen, Qiu: Fast Nonconvex T2* Mapping Using ADMM",
        **({"Sources": files} if (files := maps.provenance.get("InputFiles")) else {}),
        **maps.provenance,
        "Converged": maps.converged,
        "FailedSlices": {str(index): reason for index, reason in maps.failed_slices.items()},
        "Warnings": list(maps.warnings),
        "Notes": list(maps.notes),
        "Findings": [{k.title(): v for k, v in vars(each).items()} for each in maps.findings],
    }

    def write(contents: _Contents) -> None:
        suffix, volume, own = contents
        # ISA-L is several times as fast as zlib. With no date, equal maps give equal files.
        with IGzipFile(f"{prefix}_{suffix}.nii.gz", "wb", compresslevel=1, mtime=0) as stream:
            _image(volume, maps, space).to_stream(stream)
        sidecar = json.dumps({"Units": own["Units"], **shared, **own}, indent=2, allow_nan=False)
        Path(f"{prefix}_{suffix}.json").write_text(sidecar + "\n")

    prefix.parent.mkdir(parents=True, exist_ok=True)
    list(read_side_by_side(write, _contents(maps, outputs)))  # compressing frees Python's lock


def _contents(maps: Maps, outputs: ModelOutputs) -> Iterator[_Contents]:
    for row in outputs.rows_of(maps):
        volume, (group, name) = row.volume(maps), split_name(row.name)
        own = {"Units": row.units, "MapName": "s0" if group == WEIGHTING else name}
        if row.description:
            own["Description"] = row.description.format(rate=outputs.rate)
        if own["MapName"] == "s0" and maps.s0_by_weighting:
            own["Weighting"] = name if group else next(iter(maps.s0_by_weighting))
        if row.kind == "mask":
            volume, own["Type"] = volume.view(np.uint8), "ROI"
        yield row.suffix, volume, own
    for index, echo in enumerate(() if maps.echoes is None else maps.echoes):
        is_regularised = maps.provenance.get("EstimationAlgorithm") != "reference"
        both = {"EchoTime": float(maps.echo_times[index]), "Regularised": is_regularised}
        yield _echo(index + 1, "mag", outputs), np.abs(echo), {"Units": "arbitrary", **both}
        yield _echo(index + 1, "phase", outputs), np.angle(echo), {"Units": "rad", **both}


def _echo(number: int, part: str, outputs: ModelOutputs) -> str:
    return f"echo-{number}_part-{part}_{outputs.echo_suffix}"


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
