"""A scanner file as a table of readouts, which is all that the line assembly knows of it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import finite_samples, reading
from admm_t2star.io.text.field_strength import stated_frequency

# Seconds in a tick of Siemens' time stamps. ISMRMRD states no unit, and most files follow Siemens.
TICK = 0.0025

READOUT = np.dtype(
    [
        ("source", "i8"),  # where the reader finds the samples; ascends through the file
        *[(name, "i4") for name in ("samples", "coils", "discard_pre", "discard_post")],
        ("centre", "i4"),  # the sample at k = 0, counted after any reversal is undone
        *[(name, "i4") for name in ("line", "line_centre", "partition", "partition_centre")],
        *[(name, "i4") for name in ("echo", "slice", "average", "repetition", "set", "phase")],
        *[(name, "?") for name in ("image", "reference", "noise", "reversed", "other_gain")],
        ("dwell", "f4"),  # microseconds; 0 if unknown
        ("time", "f8"),  # seconds on the scanner's clock; 0 if unknown
        ("position", "f4", 3),  # LPS millimetres
        ("directions", "f4", (3, 3)),  # rows: read, phase, slice
    ]
)


class View(NamedTuple):
    """How one axis of the encoded image becomes the written one.

    It is interpolated to one size, its central `kept` voxels stay, and they are `spacing` apart.
    """

    interpolated: int
    kept: int
    spacing: float


@dataclass(frozen=True)
class EncodedSpace:
    """The acquired and the wanted field of view, along (readout, phase, partition).

    Attributes:
        matrix: The encoded grid, with oversampling.
        fov: Its field of view.
        recon_matrix: The image that the scanner would make.
        recon_fov: Its field of view.
        in_millimetres: False if the fields of view are only right relative to each other.
    """

    matrix: tuple[int, ...]
    fov: tuple[float, ...]
    recon_matrix: tuple[int, ...]
    recon_fov: tuple[float, ...]
    in_millimetres: bool = True

    def __post_init__(self) -> None:
        for size in (*self.matrix, *self.recon_matrix):
            limits.check_size("points along an axis", size, 2**16)

    def view(self, axis: int, size: int, *, interpolate: bool = True) -> View:
        """The view of an axis whose k-space has `size` points, in steps of 1 / `fov`."""
        share = min(self.recon_fov[axis] / self.fov[axis], 1)
        if interpolate:
            size = max(size, round(self.recon_matrix[axis] * self.fov[axis] / self.recon_fov[axis]))
            limits.check_size("points along an axis", size, limits.MAX_MATRIX)
        return View(size, max(round(size * share), 1), self.fov[axis] / size)


@dataclass(frozen=True, kw_only=True)
class RawFile:
    """One measurement of a scanner file.

    Attributes:
        table: One `READOUT` per image, reference or noise line, in the order of acquisition.
        fetch: Reads the stored `(n, coil, sample)` data of rows with equal coil and sample counts.
        skipped: How many readouts were left out, by reason. Each later step adds its own.
        trajectories: Reads such rows' `(n, sample, dimension)` positions; None if Cartesian.
        trajectory_units: The unit of those positions in the encoded space, if the file states one.
        conjugate: The vendor's Fourier transform has the opposite sign.
        placeholder_header: The header's matrix and directions are not the sequence's.
        signature: The hash of the Pulseq file that was played, if the scanner recorded it.
        from_sequence: The table and the space come from a Pulseq file.
        frequency: The imaging frequency in MHz; None if not stated.
        embedded_reference: Whether the reference lines belong to the echoes; None if not stated.
        exact_times: The unit of the time stamps is certain.
        acquisition: As in `Scan`.
        unshifted: `fetch` as it was before it came to interpolate the samples; None if it does not.
    """

    path: Path
    format: str
    table: np.ndarray
    fetch: Callable[[np.ndarray], np.ndarray]
    space: EncodedSpace
    echo_times: list[float] | None
    skipped: Counter[str]
    trajectories: Callable[[np.ndarray], np.ndarray] | None = None
    trajectory_units: str | None = None
    conjugate: bool = False
    placeholder_header: bool = False
    signature: str | None = None
    from_sequence: bool = False
    embedded_reference: bool | None = None
    frequency: float | None = None
    exact_times: bool = False
    acquisition: dict[str, float] = field(default_factory=dict)
    unshifted: Callable[[np.ndarray], np.ndarray] | None = None

    def samples(self, rows: np.ndarray) -> np.ndarray:
        """The `(n, coil, sample)` data of rows of one shape: checked, trimmed and forwards."""
        with reading(self.path):
            stored = self.fetch(rows)[..., kept_samples(rows[0])]
        data = finite_samples(stored[..., ::-1] if rows[0]["reversed"] else stored, self.path.name)
        return np.conjugate(data, out=data) if self.conjugate else data


def stated_acquisition(hertz: object, tesla: object, **others: object) -> dict[str, float]:
    """`Scan.acquisition` from a header's values, which may be text, missing or placeholders.

    Args:
        others: By their keys in BIDS, in its units.
    """
    if stated_frequency(hertz, tesla, unit=1e-6):
        others["ImagingFrequency"] = stated_frequency(hertz, None, unit=1e-6)
        others["MagneticFieldStrength"] = stated_frequency(None, tesla) and tesla
    numbers = {key: number(value) for key, value in others.items()}
    return {key: round(value, 7) for key, value in numbers.items() if value}


def number(value: object) -> float:
    """A header's positive number, or else 0."""
    try:
        found = float(str(value))
    except ValueError:
        return 0.0
    return found if 0 < found < np.inf else 0.0


def kept_samples(row: np.void) -> slice:
    return slice(int(row["discard_pre"]), int(row["samples"] - row["discard_post"]))


def lengths(rows: np.ndarray) -> np.ndarray:
    return rows["samples"] - rows["discard_pre"] - rows["discard_post"]


def first_columns(rows: np.ndarray) -> np.ndarray:
    """Where the samples of each row start, relative to k = 0."""
    return np.where(rows["reversed"], rows["discard_post"], rows["discard_pre"]) - rows["centre"]


def repeat_any(rows: np.ndarray, others: np.ndarray) -> bool:
    """Whether one of `rows` has the place in k-space of one of `others`."""
    both = np.concatenate([rows, others])
    counters = np.stack([both[name] for name in ("line", "partition", "echo", "slice")], 1)
    places = np.unique(counters.view("V16").ravel(), return_inverse=True)[1]
    return bool(np.isin(places[: len(rows)], places[len(rows) :]).any())


def left_over(reasons: dict[str, np.ndarray], skipped: Counter[str]) -> np.ndarray:
    """Which rows no reason applies to. Each other row is counted under its first reason."""
    keep = np.ones(len(next(iter(reasons.values()))), bool)
    for reason, applies in reasons.items():
        skipped += Counter({reason: int((applies & keep).sum())})
        keep &= ~applies
    return keep


def chosen_measurement(count: int, wanted: int | None, findings: Findings) -> int:
    if wanted is None:
        if count > 1:
            found = f"the file holds {count} measurements and the last was read"
            findings.warn("several-measurements", found, "see --measurement")
        return count - 1
    if not 0 <= wanted < count:
        raise InputError(f"there is no measurement {wanted}; give --measurement 0 to {count - 1}")
    return wanted
