"""Magnitude and phase, from whichever parts of the complex image the files hold.

The images of several coils or time points are combined into one for each echo.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.images.appearance import looks_like_phase
from admm_t2star.io.images.files import names
from admm_t2star.io.images.labels import IMAGINARY, MAGNITUDE, PHASE, REAL
from admm_t2star.io.images.phase_units import to_radians
from admm_t2star.io.images.series import Series
from admm_t2star.io.images.volumes import Parts, stream_echoes

# Volumes are alike if their squared mean is this share of their mean square. Coils stay below it.
_ALIKE = 0.97


class Combination:
    """Adds up echo trains `(echo, x, y, z)` one at a time, so that only one is in memory.

    Magnitudes add as squares, because noise then adds a known floor to the decay. Each train's
    phase is taken relative to its first echo, which removes the offset of a coil.

    Attributes:
        count: How many trains were added.
    """

    def __init__(self) -> None:
        self.count = 0
        self._first: tuple[np.ndarray, np.ndarray | None] | None = None
        self._products: np.ndarray | None = None

    def add(self, magnitude: np.ndarray, phase: np.ndarray | None) -> None:
        """Adds one train, with `phase` in radians. If any train lacks it, so does the result."""
        self.count += 1
        if self.count == 1:  # a single train is passed on as it is
            self._first = magnitude, phase
            return
        if self._first is not None:
            first, self._first = self._first, None
            # The squares of a scanner's arbitrary units could leave the range of float32.
            self._unit = float(first[0].max(initial=0, where=np.isfinite(first[0]))) or 1.0
            self._power, self._sum = np.zeros_like(magnitude), np.zeros_like(magnitude[0])
            self._products = None if first[1] is None else np.zeros_like(magnitude, np.complex64)
            self._accumulate(*first)
        self._accumulate(magnitude, phase)

    def are_alike(self) -> bool:
        """Whether the trains show the same image, as those of a time series do."""
        power = np.nan_to_num(self._power[0], posinf=0)
        bright = power > power.mean()
        squared_sum = np.square(self._sum[bright], dtype=float).sum()
        return bool(squared_sum >= _ALIKE * self.count * power[bright].sum(dtype=float))

    def result(self, time_points: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Magnitude and phase: the root of the sum over coils and of the mean over time points."""
        if self._first is not None:
            return self._first
        magnitude = np.sqrt(self._power / np.float32(time_points)) * np.float32(self._unit)
        return magnitude, None if self._products is None else np.angle(self._products)

    def _accumulate(self, magnitude: np.ndarray, phase: np.ndarray | None) -> None:
        if phase is None:
            self._products = None
        with np.errstate(over="ignore", invalid="ignore"):
            first = np.maximum(magnitude[0], 0) / self._unit
            self._sum += first
            for echo in range(len(magnitude)):
                size = np.maximum(magnitude[echo], 0) / self._unit
                self._power[echo] += size**2
                if self._products is not None and phase is not None:
                    self._products[echo] += size * first * np.exp(1j * (phase[echo] - phase[0]))


def magnitude_and_phase(
    scan: Mapping[str, Series], findings: Findings
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Magnitude, phase, and the number of coils and time points that were combined into them.

    Each is `(echo, x, y, z)`, in the order of the first series, and 0 outside a mask of NaN.
    """
    primary = next(iter(scan.values()))
    if MAGNITUDE not in scan and IMAGINARY not in scan:
        raise InputError(
            f"the real parts {names(primary.files)} have no magnitudes or imaginary parts of the "
            "same echoes; add them"
        )
    limits.check_size("echoes", primary.echoes, limits.MAX_ECHOES)
    combination = Combination()
    for train in _trains(scan, findings):
        combination.add(*train)
    magnitude, phase = combination.result(_time_points(combination, primary, findings))
    _clear_unmeasured(magnitude, primary, findings)
    if phase is not None:
        _clear_phase(phase, magnitude)
    return magnitude, phase, combination.count


def _trains(
    scan: Mapping[str, Series], findings: Findings
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The magnitudes and the phase in radians of each coil and time point."""
    primary, *others = scan.values()
    if odd := [s for s in others if s.volumes_per_echo != primary.volumes_per_echo]:
        cause = (
            f"{names(odd[0].files)} and {names(primary.files)} differ in their number of volumes"
        )
        if MAGNITUDE not in scan:
            raise InputError(f"{cause}; give both parts of the same images")
        findings.warn("phase-unusable", f"there is no field map, as {cause}")
        others = []
    is_declared = scan.get(PHASE, primary).first.sidecar.get("Units") == "rad"
    with ExitStack() as stack:
        streams = [
            stack.enter_context(closing(stream_echoes(s, primary, findings)))
            for s in (primary, *others)
        ]
        pieces, has_phase, count = zip(*streams, strict=False), True, 0
        while train := _train(islice(pieces, primary.echoes), primary):
            magnitude, phase, is_radians = train
            if any(map(looks_like_phase, magnitude)):
                _leave_out_or_refuse(magnitude, primary, count, findings)
                continue
            if phase is not None and has_phase and not is_radians and (magnitude > 0).any():
                _clear_phase(phase, magnitude)
                of_phase = Findings()
                has_phase = to_radians(phase, is_declared, of_phase)
                if count == 0 or not has_phase:  # each coil would report a range of its own
                    findings.add(of_phase)
            count += 1
            yield magnitude, phase if has_phase else None


def _train(
    echoes: Iterable[tuple[Parts, ...]], primary: Series
) -> tuple[np.ndarray, np.ndarray | None, bool] | None:
    """One train's magnitude and phase, and whether that is surely radians; None after the last."""
    magnitude, phase, is_cartesian, index = _allocated(primary), None, False, -1
    for index, pieces in enumerate(echoes):
        parts = {part: values for piece in reversed(pieces) for part, values in piece.items()}
        with np.errstate(over="ignore"):
            size = (
                parts[MAGNITUDE] if MAGNITUDE in parts else np.hypot(parts[REAL], parts[IMAGINARY])
            )
        magnitude[index] = size
        is_cartesian = REAL in parts and IMAGINARY in parts
        if is_cartesian or PHASE in parts:
            phase = _allocated(primary) if phase is None else phase
            phase[index] = (
                np.arctan2(parts[IMAGINARY], parts[REAL]) if is_cartesian else parts[PHASE]
            )
    return None if index < 0 else (magnitude, phase, is_cartesian)


def _leave_out_or_refuse(
    magnitude: np.ndarray, series: Series, earlier: int, findings: Findings
) -> None:
    """Reports magnitudes that look like phase. It refuses them if no `earlier` train was good."""
    echo = list(map(looks_like_phase, magnitude)).index(True)
    file = series.files[echo if series.has_file_per_echo else 0]
    if not earlier:
        raise InputError(
            f"{file.path.name} looks like a phase image, not a magnitude; "
            "put _part-phase in its name, or leave it out"
        )
    findings.warn(
        "volumes-left-out",
        f"some volumes of {names(series.files)} are no magnitudes, and were left out",
    )


def _time_points(combination: Combination, series: Series, findings: Findings) -> int:
    """The number of time points that were combined. It also reports what was combined."""
    coils = len(series.first.members)
    if coils > 1:
        findings.note("coils-combined", f"the files of {coils} coils were combined")
    volumes = combination.count // coils
    if volumes < 2:
        return 1
    if coils > 1 or combination.are_alike():
        findings.note(
            "time-series-averaged",
            f"the {volumes} volumes of each echo were averaged as a time series",
        )
        return volumes
    findings.warn(
        "volumes-taken-as-coils",
        f"the {volumes} volumes of each echo differ, and were combined as coils",
        "if they are a time series, correct it for motion first",
    )
    return 1


def _clear_phase(phase: np.ndarray, magnitude: np.ndarray) -> None:
    for echo, size in zip(phase, magnitude, strict=True):
        echo[~(np.isfinite(echo) & np.isfinite(size) & (size > 0))] = 0


def _allocated(series: Series) -> np.ndarray:
    """Zeros `(echo, x, y, z)`, each echo laid out as in NIfTI so that it copies in one piece."""
    grid = series.first.header.grid
    return np.zeros((series.echoes, *grid[::-1]), np.float32).transpose(0, 3, 2, 1)


def _clear_unmeasured(magnitude: np.ndarray, series: Series, findings: Findings) -> None:
    """Sets negative voxels to zero, and in all echoes those that are not finite in any one."""
    missing, least = np.zeros_like(magnitude[0], bool), magnitude[0].size
    for index, echo in enumerate(magnitude):
        lacking = ~np.isfinite(echo)
        if not (echo[~lacking] > 0).any():
            files = [series.files[index]] if series.has_file_per_echo else series.files
            raise InputError(
                f"echo {index + 1}, in {names(files)}, is all zero or NaN; check the file, or "
                "leave that echo out"
            )
        missing, least = missing | lacking, min(least, int(lacking.sum()))
    if (partly := int(missing.sum()) - least) > 0:
        findings.warn(
            "non-finite-voxels",
            f"{partly} voxel(s) are NaN or infinite in some echoes, and are left empty",
        )
    for echo in magnitude:
        echo[missing | (echo < 0)] = 0
    if not magnitude[0].any():
        raise InputError(f"no voxel has a value in all of {names(series.files)}; check their masks")
