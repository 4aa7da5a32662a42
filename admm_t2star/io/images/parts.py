"""Magnitude and phase, from whichever parts of the complex image the files hold.

The images of several coils or time points are combined into one for each echo.
"""

from collections.abc import Container, Iterable, Iterator, Mapping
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
from admm_t2star.voxelwise.sample import thinned

# Volumes are alike if their squared mean is this share of their mean square. Coils stay below it.
_ALIKE = 0.97
# A volume holds only noise if it has under this share of the others' signal in tissue, and its last
# echo is within this share of its first.
_DARK, _LEVEL = 0.5, 0.1
_SAMPLE = 2**13


class Combination:
    """Adds up echo trains `(echo, x, y, z)` one at a time, so that only one is in memory.

    Magnitudes add as squares, because noise then adds a known floor to the decay. Each train's
    phase is taken relative to its first echo, which removes the offset of a coil.

    Attributes:
        count: How many trains were added.
        samples: Of each train, the same few voxels `(2, voxel)` of its first and last echo.
    """

    def __init__(self) -> None:
        self.count = 0
        self.samples: list[np.ndarray] = []
        self._first: tuple[np.ndarray, np.ndarray | None] | None = None
        self._products: np.ndarray | None = None

    def add(self, magnitude: np.ndarray, phase: np.ndarray | None) -> None:
        """Adds one train, with `phase` in radians. If any train lacks it, so does the result."""
        self.count += 1
        self.samples.append(np.array([thinned(magnitude[echo], _SAMPLE) for echo in (0, -1)]))
        if self.count == 1:  # a single train is passed on as it is
            self._first = magnitude, phase
            return
        if self._first is not None:
            first, self._first = self._first, None
            # The squares of a scanner's arbitrary units could leave the range of float32.
            self._unit = float(first[0].max(initial=0, where=np.isfinite(first[0]))) or 1.0
            self._power = np.zeros_like(magnitude)
            self._products = None if first[1] is None else np.zeros_like(magnitude, np.complex64)
            self._accumulate(*first)
        self._accumulate(magnitude, phase)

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
    combination = _combined(scan, (), findings)
    if noise := _noise_volumes(combination, len(primary.first.members)):
        findings.note(
            "noise-volumes-left-out",
            f"{len(noise) // len(primary.first.members)} volume(s) of the time series hold only "
            "noise, and were left out",
        )
        # Only all the volumes together tell these from weak coils, so they are read twice.
        del combination
        combination = _combined(scan, noise, findings)
    magnitude, phase = combination.result(_time_points(combination, primary, findings))
    _clear_unmeasured(magnitude, primary, findings)
    if phase is not None:
        _clear_phase(phase, magnitude)
    return magnitude, phase, combination.count


def _combined(
    scan: Mapping[str, Series], left_out: Container[int], findings: Findings
) -> Combination:
    combination = Combination()
    for index, train in enumerate(_trains(scan, findings)):
        if index not in left_out:
            combination.add(*train)
    return combination


def _are_alike(images: np.ndarray) -> bool:
    """Whether `(volume, voxel)` show the same image, as the volumes of a time series do."""
    power = np.mean(images**2, 0)
    bright = power > power.mean()
    return bool(np.sum(images.mean(0)[bright] ** 2) >= _ALIKE * power[bright].sum())


def _noise_volumes(combination: Combination, coils: int) -> set[int]:
    """The trains of a time series that had no excitation, as those that are added for denoising."""
    if combination.count <= coils or combination.count % coils:
        return set()
    samples = np.reshape(combination.samples, (coils, combination.count // coils, 2, -1))
    volumes = np.linalg.norm(samples, axis=0)
    power = np.mean(volumes[:, 0] ** 2, 0)
    first, last = np.linalg.norm(volumes[..., power > power.mean()], axis=2).T
    is_noise = (first < _DARK * first.max()) & (abs(last - first) <= _LEVEL * first)
    if not (is_noise.any() and _are_alike(volumes[~is_noise, 0])):
        return set()
    return set(np.flatnonzero(np.tile(is_noise, coils)).tolist())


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
    if coils > 1 or _are_alike(np.array(combination.samples)[:, 0]):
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
