"""Finds the axis of a three-dimensional k-space array that is already in image space."""

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.lazy_array import Stored

_AXES = ("kx", "ky", "kz")
# The other two axes are searched this many samples around their centre for the peak.
_REACH = 4


def with_image_axis_named(kspace: Stored, axes: str, findings: Findings) -> str:
    """`axes`, with `slice` or `x` in place of the one axis along which the energy has no peak.

    Along an axis of k-space, a few samples hold most of the energy. Along a stack of slices,
    each slice has a peak of its own.
    """
    names = axes.split(",")
    if not set(_AXES) <= set(names):
        return axes
    sizes = dict(zip(names, kspace.shape, strict=True))
    lines = {name: _central_lines(kspace, names, name) for name in _AXES}
    widths = {name: _peak_width(lines[name]) for name in _AXES}
    # A peak and its transform are equally wide at the square root of their length. The transform
    # of slices that share their phase is narrower still.
    flat = [
        name
        for name in _AXES
        if widths[name] > min(sizes[name] ** 0.5, _peak_width(np.fft.fft(lines[name])))
    ]
    if len(flat) != 1:
        return axes
    name = flat[0]
    renamed = axes.replace(name, "x" if name == "kx" else "slice")
    found = f"the energy has no sharp peak along {name}"
    if widths[name] < sizes[name] / 4:  # a thin object also has a broad peak
        advice = f"if that axis holds separate slices, give --axes {renamed}"
        findings.warn("flat-kspace", found, advice)
        return axes
    findings.warn(
        "axes-guessed",
        f"{found}, so that axis was taken as {sizes[name]} slices in image space",
        f"if it is k-space, give --axes {axes}",
    )
    return renamed


def _central_lines(kspace: Stored, names: list[str], along: str) -> np.ndarray:
    """`(coil, line, sample)`: the first echo's lines along one axis, near the others' centre."""

    def extent(name: str, size: int) -> slice:
        if name in _AXES and name != along:
            return slice(max(size // 2 - _REACH, 0), min(size // 2 + _REACH + 1, size))
        return slice(0, 1 if name == "echo" else size)

    values = kspace.read(tuple(map(extent, names, kspace.shape)))
    with np.errstate(all="ignore"):  # samples that are not finite are reported later, in words
        values = np.where(np.isfinite(values), values, 0).astype(complex)
    if "coil" not in names:
        values, names = values[None], ["coil", *names]
    values = np.moveaxis(values, (names.index("coil"), names.index(along)), (0, -1))
    return values.reshape(len(values), -1, values.shape[-1])


def _peak_width(lines: np.ndarray) -> float:
    """In samples: the sum of the energy profile over its maximum."""
    profile = np.square(np.abs(lines)).sum(0).max(0)
    return float(profile.sum() / profile.max()) if profile.any() else 0.0
