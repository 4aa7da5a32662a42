"""The volumes of a series, read echo by echo for one coil or time point after another."""

from collections.abc import Generator, Sequence
from itertools import islice, permutations

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.images.appearance import is_modulus, is_signed, looks_like_phase
from admm_t2star.io.images.files import ImageFile
from admm_t2star.io.images.labels import IMAGINARY, MAGNITUDE, PHASE, REAL
from admm_t2star.io.images.series import Series

MOST_PARTS = 4
Parts = dict[str, np.ndarray]


def stream_echoes(
    series: Series, primary: Series, findings: Findings
) -> Generator[Parts, None, None]:
    """The `(x, y, z)` parts of each echo, in the order of the echoes of `primary`."""
    files = series.files
    if series.has_file_per_echo and len(series.times) == len(primary.times) == len(files):
        by_time = sorted(files, key=lambda file: file.times)
        files = tuple(by_time[rank] for rank in np.argsort(np.argsort(primary.times)))
    _require_alike(files, series, primary)
    layout = _layout(series, findings)
    trains = 1 if layout else series.volumes_per_echo
    for coil in zip(*(file.members for file in files), strict=True):
        streams = [file.volumes() for file in coil]
        for train in range(trains):
            for file, stream in zip(coil, streams, strict=True):
                # The last train reads each file to its end, which closes it.
                share = None if train == trains - 1 else file.count * file.layers // trains
                if layout:
                    volumes = list(stream)
                    yield {part: volumes[index] for part, index in layout.items()}
                else:
                    yield from (_parts(values, series.part) for values in islice(stream, share))


def _parts(values: np.ndarray, part: str) -> Parts:
    return (
        {REAL: values.real, IMAGINARY: values.imag} if values.dtype.kind == "c" else {part: values}
    )


def _require_alike(files: Sequence[ImageFile], series: Series, primary: Series) -> None:
    first = series.first
    for file in files:
        if odd := sorted(file.coils.keys() ^ first.coils.keys()):
            raise InputError(
                f"of the echoes in {file.path.name} and {first.path.name}, only one has the coil "
                f"{odd[0]}; give every coil of every echo"
            )
        for member in file.members:
            if not member.shares_grid(primary.first):
                raise InputError(
                    f"{member.path.name} and {primary.first.path.name} differ in size or position; "
                    "give the echoes of one scan"
                )
        if file.layers != first.layers or (series.has_file_per_echo and file.count != first.count):
            raise InputError(
                f"{file.path.name} holds {file.count * file.layers} volume(s) but "
                f"{first.path.name} {first.count * first.layers}; leave out what is no echo"
            )


def _layout(series: Series, findings: Findings) -> dict[str, int]:
    """Which volume of an echo's file is which part; empty if the volumes are not parts.

    Older versions of dcm2niix stack the parts of GE and Philips scans in one file.
    """
    is_real = series.first.header.dtype.kind != "c"
    may_be_parts = series.has_file_per_echo and 1 < series.volumes_per_echo <= MOST_PARTS
    if not (series.part == MAGNITUDE and is_real and may_be_parts):
        return {}
    # In the first echo, both parts may be positive throughout.
    if layout := _stacked_parts(list(series.files[-1].volumes())):
        order = ", ".join(sorted(layout, key=layout.__getitem__))
        findings.warn("parts-guessed", f"the volumes in each echo's file were taken as {order}")
    return layout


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
