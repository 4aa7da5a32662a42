"""Magnitude and phase, from whichever parts of the complex image the files hold."""

from collections.abc import Iterator, Mapping
from itertools import islice, permutations

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.images.appearance import is_modulus, is_signed, looks_like_phase
from admm_t2star.io.images.files import ImageFile, names
from admm_t2star.io.images.labels import IMAGINARY, MAGNITUDE, PHASE, REAL
from admm_t2star.io.images.phase_units import to_radians
from admm_t2star.io.images.series import Series

MOST_PARTS = 4
Parts = dict[str, np.ndarray]


def magnitude_and_phase(
    scan: Mapping[str, Series], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each `(echo, x, y, z)`, in the order of the first series, and 0 outside a mask of NaN."""
    leader = next(iter(scan.values()))
    if MAGNITUDE not in scan and IMAGINARY not in scan:
        raise InputError(
            f"the real parts {names(leader.files)} have no magnitudes or imaginary parts of the "
            "same echoes; add them"
        )
    limits.check_size("echoes", leader.echoes, limits.MAX_ECHOES)
    magnitude, phase, is_radians = _allocated(leader), None, True
    streams = [_echoes(series, leader, warnings) for series in scan.values()]
    for index, pieces in enumerate(zip(*streams, strict=True)):
        parts = {part: values for piece in reversed(pieces) for part, values in piece.items()}
        with np.errstate(over="ignore"):
            size = (
                parts[MAGNITUDE] if MAGNITUDE in parts else np.hypot(parts[REAL], parts[IMAGINARY])
            )
        magnitude[index] = size
        is_cartesian = REAL in parts and IMAGINARY in parts
        if is_cartesian or PHASE in parts:
            phase, is_radians = _allocated(leader) if phase is None else phase, is_cartesian
            phase[index] = (
                np.arctan2(parts[IMAGINARY], parts[REAL]) if is_cartesian else parts[PHASE]
            )
    _clear_unmeasured(magnitude, leader, warnings)
    if phase is None:
        return magnitude, None
    for echo, size in zip(phase, magnitude, strict=True):
        echo[~np.isfinite(echo) | (size == 0)] = 0
    source = scan.get(PHASE, leader).first
    if not is_radians and not to_radians(phase, source.sidecar.get("Units") == "rad", warnings):
        return magnitude, None
    return magnitude, phase


def _allocated(series: Series) -> np.ndarray:
    """With each echo laid out as in a NIfTI file, so that it is copied in one piece."""
    grid = series.first.header.grid
    return np.zeros((series.echoes, *grid[::-1]), np.float32).transpose(0, 3, 2, 1)


def _echoes(series: Series, leader: Series, warnings: list[str]) -> Iterator[Parts]:
    files = series.files
    if series.has_file_per_echo and len(series.times) == len(leader.times) == len(files):
        by_time = sorted(files, key=lambda file: file.times)
        files = tuple(by_time[rank] for rank in np.argsort(np.argsort(leader.times)))
    for file in files:
        if not file.shares_grid(leader.first):
            raise InputError(
                f"{file.path.name} and {leader.first.path.name} differ in size or position; "
                "give the echoes of one scan"
            )
        if series.has_file_per_echo and file.count != series.first.count:
            raise InputError(
                f"{file.path.name} holds {file.count} volume(s) but {series.first.path.name} "
                f"{series.first.count}; leave out what is no echo"
            )
    if not series.has_file_per_echo or series.first.count == 1:
        for file in files:
            yield from (_checked({series.part: values}, file) for values in file.volumes())
        return
    layout = _layout(series, warnings)
    for file in files:
        volumes = list(islice(file.volumes(), MOST_PARTS + 1))
        yield _checked({part: volumes[index] for part, index in layout.items()}, file)


def _layout(series: Series, warnings: list[str]) -> dict[str, int]:
    """Which volume of an echo's file is which part. Older dcm2niix stacks GE's and Philips's."""
    file, layout = series.first, {}
    if series.part == MAGNITUDE and file.count <= MOST_PARTS and file.header.dtype.kind != "c":
        # In the first echo, both parts may be positive throughout.
        layout = _stacked_parts(list(series.files[-1].volumes()))
    if layout:
        order = ", ".join(sorted(layout, key=layout.__getitem__))
        warnings.append(f"the volumes in each echo's file were taken as {order}")
        return layout
    warnings.append(
        f"{names(series.files)} hold {file.count} volumes each, of which only the first was used"
    )
    return {series.part: 0}


def _stacked_parts(volumes: list[np.ndarray]) -> dict[str, int]:
    # Where the phase is small, the real part is negative only in air.
    signed = [is_signed(volume) or (volume < 0).mean() > 0.05 for volume in volumes]
    for size, real, imaginary in permutations(range(len(volumes)), 3):
        is_plausible = not signed[size] and (signed[real] or signed[imaginary])
        if is_plausible and is_modulus(volumes[size], volumes[real], volumes[imaginary]):
            return {MAGNITUDE: size, REAL: real, IMAGINARY: imaginary}
    if len(volumes) != 2:
        return {}
    if all(signed):
        return {REAL: 0, IMAGINARY: 1}
    angular = list(map(looks_like_phase, volumes))
    return (
        {MAGNITUDE: angular.index(False), PHASE: angular.index(True)} if sum(angular) == 1 else {}
    )


def _checked(parts: Parts, file: ImageFile) -> Parts:
    values = next(iter(parts.values()))
    if values.dtype.kind == "c":
        return {REAL: values.real, IMAGINARY: values.imag}
    if MAGNITUDE in parts and looks_like_phase(parts[MAGNITUDE]):
        raise InputError(
            f"{file.path.name} looks like a phase image, not a magnitude; "
            "put _part-phase in its name, or leave it out"
        )
    return parts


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
