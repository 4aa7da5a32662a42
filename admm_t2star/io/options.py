"""What the user can say about a file that the file lacks or gets wrong."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from admm_t2star.data.limits import MAX_MATRIX
from admm_t2star.errors import InputError

_FLAGS = {"echo_times": "te", "trajectory": "traj", "trajectory_units": "traj_units"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Overrides for `read_scan`. One that does not apply to the format is refused.

    Attributes:
        echo_times: Seconds, in the order of the file's echoes.
        field_strength: Tesla, in place of the file's own or of its imaging frequency.
        first_echoes: Use only this many of the earliest echoes.
        axes: Names of the array's axes, such as "ky,kz,coil,echo".
        maps: File of coil sensitivities.
        mask: File of a k-space sampling mask; samples outside it count as not acquired.
        voxel_size: Millimetres along the written axes.
        seq: The Pulseq file that was played, which places every readout.
        seq_axes: The file's directions along which the scanner played the sequence's x, y and z,
            such as "read,phase-,slice".
        interleaved: Consecutive readouts are the echoes, whatever the counters say.
        bipolar: The second, fourth, ... echoes are reversed but not flagged.
        kspace_centre: The "sample", "line" or "partition" at k = 0, as the file counts them.
        trajectory: File of non-Cartesian sample positions.
        trajectory_units: "cycles/fov" (±N/2), "cycles/voxel" (±0.5) or "radians/voxel" (±π).
        matrix: Image size for non-Cartesian data.
        variable: Name of the k-space array in a .mat, .h5 or .npz file.
        measurement: Which measurement of a scanner file, from 0; by default the last.
        repetition: Value of the repetition counter to read; by default the first.
        set: Value of the set counter to read; by default the first.
    """

    echo_times: Sequence[float] | None = None
    field_strength: float | None = None
    first_echoes: int | None = None
    axes: str | None = None
    maps: Path | None = None
    mask: Path | None = None
    voxel_size: tuple[float, float, float] | None = None
    seq: Path | None = None
    seq_axes: str | None = None
    interleaved: bool = False
    bipolar: bool = False
    kspace_centre: Mapping[str, int] | None = None
    trajectory: Path | None = None
    trajectory_units: str | None = None
    matrix: tuple[int, int] | None = None
    variable: str | None = None
    measurement: int | None = None
    repetition: int | None = None
    set: int | None = None

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON values."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: _json_value(value)
            for name, value in values.items()
            if value is not None and value is not False
        }

    def refuse(self, *names: str, because: str) -> None:
        """Raise if one of these options is set: ignoring it would mislead."""
        for name in names:
            if name in self.given():
                flag = _FLAGS.get(name, name).replace("_", "-")
                raise InputError(f"--{flag} does not apply, because {because}; leave it out")


def parse_voxel_size(text: str) -> tuple[float, float, float]:
    """Read `--voxel-size`: "0.5,0.5,2", "0.5x0.5x2mm", or one number for a cube."""
    sizes = _numbers(text.strip().lower().removesuffix("mm"))
    return checked_voxel_size(sizes * 3 if len(sizes) == 1 else sizes)


def parse_matrix(text: str) -> tuple[int, int]:
    """Read `--matrix`: "256,192", "256x192", or one number for a square."""
    sizes = _numbers(text)
    return checked_matrix(sizes * 2 if len(sizes) == 1 else sizes)


def parse_centre(text: str) -> dict[str, int]:
    """Read `--kspace-centre`: "line=40" or "sample=64,line=40,partition=12"."""
    parts = re.split(r"[\s,;]+", re.sub(r"\s*[=:]\s*", "=", text.strip().lower()))
    pairs = [part.partition("=")[::2] for part in parts]
    return checked_centre({name: int(at) if at.isdecimal() else -1 for name, at in pairs})


def checked_centre(centre: Mapping[str, int]) -> dict[str, int]:
    if not isinstance(centre, Mapping) or not all(
        name in ("sample", "line", "partition") and isinstance(at, Integral) and 0 <= at < 2**16
        for name, at in centre.items()
    ):
        raise InputError(
            "--kspace-centre needs the sample, line or partition at k = 0, counted from 0, "
            "such as line=40,partition=12"
        )
    return {name: int(at) for name, at in centre.items()}


def checked_voxel_size(sizes: Sequence[float]) -> tuple[float, float, float]:
    if len(sizes) != 3 or not all(0 < size < math.inf for size in sizes):
        raise InputError("--voxel-size needs three positive sizes in millimetres, such as 1,1,2.5")
    return float(sizes[0]), float(sizes[1]), float(sizes[2])


def checked_matrix(sizes: Sequence[float]) -> tuple[int, int]:
    if len(sizes) != 2 or not all(1 <= n <= MAX_MATRIX and n == int(n) for n in sizes):
        raise InputError(f"--matrix needs two whole numbers up to {MAX_MATRIX}, such as 256,256")
    return int(sizes[0]), int(sizes[1])


def _numbers(text: str) -> list[float]:
    """The numbers in `text`; none if a part is no number, which the caller then reports."""
    try:
        return [float(part) for part in re.split(r"[\s,;xX×]+", text.strip())]
    except ValueError:
        return []


def _json_value(value: Any) -> Any:
    if isinstance(value, Path):
        return value.name  # sidecars get shared, and folders often carry a subject's name
    if isinstance(value, Mapping):
        return {name: _json_value(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_json_value(item) for item in value] if isinstance(value, list | tuple) else value
