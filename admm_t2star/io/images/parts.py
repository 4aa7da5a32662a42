"""Magnitude and phase, from whichever parts of the complex image the files hold."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.images.appearance import looks_like_phase
from admm_t2star.io.images.combination import Combination
from admm_t2star.io.images.files import names
from admm_t2star.io.images.labels import IMAGINARY, MAGNITUDE, PHASE, REAL
from admm_t2star.io.images.phase_units import to_radians
from admm_t2star.io.images.series import Series
from admm_t2star.io.images.volumes import Parts, stream_echoes


def magnitude_and_phase(
    scan: Mapping[str, Series], warnings: list[str], notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Magnitude, phase, and the number of coils and time points that were combined into them.

    Each is `(echo, x, y, z)`, in the order of the first series, and 0 outside a mask of NaN.
    """
    leader = next(iter(scan.values()))
    if MAGNITUDE not in scan and IMAGINARY not in scan:
        raise InputError(
            f"the real parts {names(leader.files)} have no magnitudes or imaginary parts of the "
            "same echoes; add them"
        )
    limits.check_size("echoes", leader.echoes, limits.MAX_ECHOES)
    combination = Combination()
    for train in _trains(scan, warnings):
        combination.add(*train)
    magnitude, phase = combination.result(_time_points(combination, leader, warnings, notes))
    _clear_unmeasured(magnitude, leader, warnings)
    if phase is not None:
        _clear_phase(phase, magnitude)
    return magnitude, phase, combination.count


def _trains(
    scan: Mapping[str, Series], warnings: list[str]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The magnitudes and the phase in radians of each coil and time point."""
    leader, *others = scan.values()
    if odd := [s for s in others if s.volumes_per_echo != leader.volumes_per_echo]:
        cause = f"{names(odd[0].files)} and {names(leader.files)} differ in their number of volumes"
        if MAGNITUDE not in scan:
            raise InputError(f"{cause}; give both parts of the same images")
        warnings.append(f"there is no field map, as {cause}")
        others = []
    is_declared = scan.get(PHASE, leader).first.sidecar.get("Units") == "rad"
    with ExitStack() as stack:
        streams = [
            stack.enter_context(closing(stream_echoes(s, leader, warnings)))
            for s in (leader, *others)
        ]
        pieces, has_phase, count = zip(*streams, strict=False), True, 0
        while train := _train(islice(pieces, leader.echoes), leader):
            magnitude, phase, is_radians = train
            if any(map(looks_like_phase, magnitude)):
                _leave_out_or_refuse(magnitude, leader, count, warnings)
                continue
            if phase is not None and has_phase and not is_radians and (magnitude > 0).any():
                _clear_phase(phase, magnitude)
                said: list[str] = []
                has_phase = to_radians(phase, is_declared, said)
                warnings += said if not count or not has_phase else []
            count += 1
            yield magnitude, phase if has_phase else None


def _train(
    echoes: Iterable[tuple[Parts, ...]], leader: Series
) -> tuple[np.ndarray, np.ndarray | None, bool] | None:
    """Magnitude, phase, and whether that is sure to be in radians; None after the last train."""
    magnitude, phase, is_cartesian, index = _allocated(leader), None, False, -1
    for index, pieces in enumerate(echoes):
        parts = {part: values for piece in reversed(pieces) for part, values in piece.items()}
        with np.errstate(over="ignore"):
            size = (
                parts[MAGNITUDE] if MAGNITUDE in parts else np.hypot(parts[REAL], parts[IMAGINARY])
            )
        magnitude[index] = size
        is_cartesian = REAL in parts and IMAGINARY in parts
        if is_cartesian or PHASE in parts:
            phase = _allocated(leader) if phase is None else phase
            phase[index] = (
                np.arctan2(parts[IMAGINARY], parts[REAL]) if is_cartesian else parts[PHASE]
            )
    return None if index < 0 else (magnitude, phase, is_cartesian)


def _leave_out_or_refuse(
    magnitude: np.ndarray, series: Series, earlier: int, warnings: list[str]
) -> None:
    """For a train whose magnitudes look like phase, after `earlier` trains that did not."""
    echo = list(map(looks_like_phase, magnitude)).index(True)
    file = series.files[echo if series.has_file_per_echo else 0]
    if not earlier:
        raise InputError(
            f"{file.path.name} looks like a phase image, not a magnitude; "
            "put _part-phase in its name, or leave it out"
        )
    message = f"some volumes of {names(series.files)} are no magnitudes, and were left out"
    warnings += [message] * (message not in warnings)


def _time_points(
    combination: Combination, series: Series, warnings: list[str], notes: list[str]
) -> int:
    """How many there are. The user is told what was combined."""
    coils = len(series.first.members)
    if coils > 1:
        notes.append(f"the files of {coils} coils were combined")
    volumes = combination.count // coils
    if volumes < 2:
        return 1
    if coils > 1 or combination.are_alike():
        notes.append(f"the {volumes} volumes of each echo were averaged as a time series")
        return volumes
    warnings.append(
        f"the {volumes} volumes of each echo differ, and were combined as coils; "
        "if they are a time series, correct it for motion first"
    )
    return 1


def _clear_phase(phase: np.ndarray, magnitude: np.ndarray) -> None:
    for echo, size in zip(phase, magnitude, strict=True):
        echo[~(np.isfinite(echo) & np.isfinite(size) & (size > 0))] = 0


def _allocated(series: Series) -> np.ndarray:
    """With each echo laid out as in a NIfTI file, so that it is copied in one piece."""
    grid = series.first.header.grid
    return np.zeros((series.echoes, *grid[::-1]), np.float32).transpose(0, 3, 2, 1)


def _clear_unmeasured(magnitude: np.ndarray, series: Series, warnings: list[str]) -> None:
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
        warnings.append(f"{partly} voxel(s) are NaN or infinite in some echoes, and are left empty")
    for echo in magnitude:
        echo[missing | (echo < 0)] = 0
    if not magnitude[0].any():
        raise InputError(f"no voxel has a value in all of {names(series.files)}; check their masks")
