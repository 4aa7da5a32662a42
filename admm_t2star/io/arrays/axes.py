"""What the axes of a k-space array mean, as they are named or as the data show it."""

import re
from dataclasses import dataclass

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.formats.lazy_array import Stored

_KNOWN = ("echo", "coil", "kx", "ky", "kz", "x", "slice", "sample", "spoke")
_KSPACE_AXES = ("kx", "ky", "kz")
# The peak along one axis is looked for within this many samples of the others' centre.
_SEARCHED = 4


@dataclass(frozen=True)
class Layout:
    """The roles of an array's named axes.

    Attributes:
        names: In the order of the array.
        plane: The axes of one problem's k-space, in the order of the array.
        stack: The axis that becomes the slices, if there is one.
    """

    names: tuple[str, ...]
    plane: tuple[str, ...]
    stack: str | None

    @property
    def stack_is_kspace(self) -> bool:
        return self.stack in _KSPACE_AXES

    @property
    def is_3d(self) -> bool:
        """Whether the stack is the readout, transformed or not."""
        return self.stack in ("kx", "x") and set(self.plane) == {"ky", "kz"}

    @property
    def written_axes(self) -> tuple[int, int, int]:
        """`Geometry.axes` that keep the input's spatial order."""
        if self.stack is None or "sample" in self.plane:
            return 1, 2, 0
        before = sum(self.names.index(name) < self.names.index(self.stack) for name in self.plane)
        return ((0, 1, 2), (1, 0, 2), (1, 2, 0))[before]


def named(kspace: Stored, axes: str, *, cartesian: bool) -> tuple[Stored, Layout]:
    """Match `--axes` to the array, whose axes of size 1 may go unnamed."""
    names = tuple(re.split(r"[\s,;]+", axes.strip().lower()))
    if not set(names) <= set(_KNOWN) or len(set(names)) < len(names):
        raise InputError(f"--axes {axes!r} must use each name once, from {', '.join(_KNOWN)}")
    if not any(size > 1 for size in kspace.shape[len(names) :]):
        kspace = kspace.keeping(range(min(len(names), len(kspace.shape))))
    else:
        kspace = kspace.squeezed()
    if len(names) != len(kspace.shape):
        raise InputError(
            f"--axes names {len(names)} axes but the array has shape {kspace.shape}; name each one"
        )
    sizes = dict(zip(names, kspace.shape, strict=True))
    spatial = [name for name in names if name not in ("echo", "coil")]
    if cartesian:
        if "sample" in names or "spoke" in names:
            raise InputError("the axes sample and spoke need a trajectory; give it with --traj")
        plane = [name for name in spatial if name.startswith("k")]
        if len(plane) == 3:
            plane.remove(next((name for name in sorted(plane) if sizes[name] == 1), "kx"))
        complete = len(plane) == 2
        wanted = "two of kx, ky and kz, and at most one more: the third, x or slice"
    else:
        plane = [name for name in spatial if name in ("sample", "spoke")]
        complete = "sample" in plane and not {"kx", "ky"} & set(names)
        wanted = "sample, perhaps spoke, and at most one of slice and kz"
    others = [name for name in spatial if name not in plane]
    if not complete or len(others) > 1:
        raise InputError(f"the axes {axes!r} do not describe a scan; --axes needs {wanted}")
    return kspace, Layout(names, tuple(plane), others[0] if others else None)


def usual_axes(dimensions: int, *, cartesian: bool) -> str | None:
    """The order of the axes in this package's own array files, if one has this many."""
    if cartesian:
        return {4: "echo,coil,ky,kz", 5: "echo,coil,kx,ky,kz"}.get(dimensions)
    return {3: "echo,coil,sample", 4: "echo,coil,spoke,sample"}.get(dimensions)


def unknown_order(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the order of the axes of the {shape} array is not certain; name them with --axes, "
        "such as --axes ky,kz,coil,echo"
    )


def with_image_axis_named(kspace: Stored, axes: str, findings: Findings) -> str:
    """`axes`, with `slice` or `x` in place of the one axis along which the energy has no peak.

    Along an axis of k-space, a few samples hold most of the energy. Along a stack of slices,
    each slice has a peak of its own.
    """
    names = axes.split(",")
    if not set(_KSPACE_AXES) <= set(names):
        return axes
    sizes = dict(zip(names, kspace.shape, strict=True))
    lines = {name: _central_lines(kspace, names, name) for name in _KSPACE_AXES}
    widths = {name: _peak_width(lines[name]) for name in _KSPACE_AXES}
    # A peak and its transform are equally wide at the square root of their length. The transform
    # of slices that share their phase is narrower still.
    flat = [
        name
        for name in _KSPACE_AXES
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
        if name in _KSPACE_AXES and name != along:
            return slice(max(size // 2 - _SEARCHED, 0), min(size // 2 + _SEARCHED + 1, size))
        return slice(0, 1 if name == "echo" else size)

    values = kspace.read(tuple(map(extent, names, kspace.shape)))
    with np.errstate(all="ignore"):  # samples that are not finite are reported later, in words
        values = np.where(np.isfinite(values), values, 0).astype(complex)
    if "coil" not in names:
        values, names = values[None], ["coil", *names]
    values = np.moveaxis(values, (names.index("coil"), names.index(along)), (0, -1))
    return values.reshape(len(values), -1, values.shape[-1])


def _peak_width(lines: np.ndarray) -> float:
    """The sum of the energy profile over its maximum, in samples."""
    profile = np.square(np.abs(lines)).sum(0).max(0)
    return float(profile.sum() / profile.max()) if profile.any() else 0.0
