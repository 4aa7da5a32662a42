"""What the axes of a k-space array mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from admm_t2star.errors import InputError
from admm_t2star.io.formats.lazy_array import Stored

_KNOWN = ("echo", "coil", "kx", "ky", "kz", "x", "slice", "sample", "spoke")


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
        return self.stack in ("kx", "ky", "kz")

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
    """The order of the package's own arrays."""
    if cartesian:
        return {4: "echo,coil,ky,kz", 5: "echo,coil,kx,ky,kz"}.get(dimensions)
    return {3: "echo,coil,sample", 4: "echo,coil,spoke,sample"}.get(dimensions)


def only_fit(shape: tuple[int, ...], candidates: Sequence[str | None], echoes: int) -> str | None:
    """The candidate order that the sizes leave no doubt about, if there is one."""
    if shape.count(echoes) != 1:
        return None
    for axes in filter(None, candidates):
        sizes = dict(zip(axes.split(","), shape, strict=True))
        encoded = [size for name, size in sizes.items() if name not in ("echo", "coil", "slice")]
        if sizes["echo"] == echoes and sizes["coil"] < min(encoded):
            return axes
    return None


def unknown_order(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the order of the axes of the {shape} array is not certain; name them with --axes, "
        "such as --axes ky,kz,coil,echo"
    )
