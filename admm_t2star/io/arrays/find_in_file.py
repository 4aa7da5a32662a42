"""Finds the k-space, and what goes with it, among the arrays of a file."""

from dataclasses import replace

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Geometry, Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust import mask_option
from admm_t2star.io.arrays.axes import unknown_order, usual_axes, with_image_axis_named
from admm_t2star.io.arrays.to_scan import ArrayInput, NotFinite, array_scan
from admm_t2star.io.formats.bart import BART, bart_axes
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.formats.ismrmrd.header import Header, parse_header
from admm_t2star.io.formats.lazy_array import ArrayFile, Stored
from admm_t2star.io.options import ReadOptions, checked_matrix
from admm_t2star.io.text.field_strength import stated_frequency

FORMAT_VERSION = 1

_ECHO_TIMES = ("te", "tes", "echo_times", "echotimes", "echotime")
_COMPANIONS = {*_ECHO_TIMES, "maps", "noise", "traj", "traj_units", "matrix", "affine", "mask"}
_COMPANIONS |= {"format_version", "ismrmrd_header", "field_strength", "imaging_frequency"}
_FOR_SCANNER_FILES = ("seq", "interleaved", "kspace_centre", "measurement", "repetition", "set")
_FASTMRI = {3: "slice,kx,ky", 4: "slice,coil,kx,ky"}
_FASTMRI_ECHOES = ["slice,echo,coil,kx,ky", "echo,slice,coil,kx,ky"]


def read_array_scan(file: ArrayFile, options: ReadOptions, findings: Findings) -> Scan:
    options.refuse(*_FOR_SCANNER_FILES, because="the input is a plain array")
    version = _whole(file, "format_version")
    if version is not None and version.item() > FORMAT_VERSION:
        raise InputError(
            f"{file.path.name} has format_version {version.item()}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade admm-t2star"
        )
    name = _kspace_name(file, options.variable)
    file = file.beside(name)
    xml = _text(file, "ismrmrd_header")
    header = None if xml is None else parse_header(xml)
    times, source = options.echo_times, "--te"
    if times is None:
        own = _whole(file, *_ECHO_TIMES)
        if own is None and len(elsewhere := file.nested(*_ECHO_TIMES)) == 1:
            own = file.get(elsewhere[0]).whole()
        times = own.tolist() if own is not None else header.echo_times if header else None
        source = file.path.name
    trajectory, units = _trajectory(file, options)
    matrix = _whole(file, "matrix") if trajectory is not None else None

    kspace, cartesian = file.get(name), trajectory is None
    axes = options.axes
    if axes is None and file.format == BART:
        kspace, axes = kspace.squeezed(), bart_axes(kspace, cartesian=cartesian)
        axes = with_image_axis_named(kspace, axes, findings)
    elif axes is None:
        axes = _stated_axes(file, name, kspace, cartesian, header)
    if axes is None:
        axes = _likely_axes(kspace.shape, cartesian, header, 0 if times is None else np.size(times))
        found = f"the axes of the {kspace.shape} array were taken as {axes}"
        findings.warn("axes-guessed", found, "see --axes")
    mask = mask_option(options)
    own_mask = file.find("mask") if mask is None else None
    maps = file.find("maps") if options.maps is None else None
    given = ArrayInput(
        kspace=kspace,
        axes=axes,
        echo_times=times,
        echo_times_source=source,
        maps=file.get(maps) if maps else None,
        mask=mask,
        noise=_whole(file, "noise"),
        trajectory=trajectory,
        trajectory_units=units,
        matrix=options.matrix
        or (None if matrix is None else checked_matrix(matrix.ravel().tolist())),
    )
    first_try = Findings()  # these count only if the array can be read without its own mask
    try:
        scan = array_scan(given, options, first_try)
    except NotFinite:
        if own_mask is None:
            raise
        found = "the file's array 'mask' was taken as the sampling, as NaN lies outside it"
        findings.warn("file-mask-used", found)
        scan = array_scan(replace(given, mask=file.get(own_mask).whole()), options, findings)
    else:
        if own_mask and header is None:
            advice = "pass it with --mask if it is sampling"
            findings.warn("file-mask-unused", "the file's array 'mask' is not used", advice)
        findings.add(first_try)
    return replace(
        scan,
        format="fastMRI HDF5" if header else file.format,
        geometry=_geometry(file, scan, header, axes),
        frequency=_frequency(file, header),
    )


def _frequency(file: ArrayFile, header: Header | None) -> float | None:
    stated = (_whole(file, name) for name in ("imaging_frequency", "field_strength"))
    megahertz, tesla = (x.item() if x is not None and x.size == 1 else None for x in stated)
    return stated_frequency(megahertz, tesla) or (header.frequency if header else None)


def _whole(file: ArrayFile, *names: str) -> np.ndarray | None:
    name = file.find(*names)
    return None if name is None else file.get(name).whole()


def _text(file: ArrayFile, name: str) -> str | None:
    if (array := _whole(file, name)) is None:
        return None
    text = array.item()
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def _kspace_name(file: ArrayFile, variable: str | None) -> str:
    """Which array is the k-space. `variable` may name it or its struct, with slashes or dots."""
    names = list(file.arrays)
    if variable is not None:
        path = variable.strip("/").replace(".", "/")
        if exact := [name for name in (variable, variable.strip("/"), path) if name in names]:
            return exact[0]
        names = [name for name in names if f"/{path}/" in f"/{name}/"]
        if not names:
            raise InputError(
                f"{file.path.name} has no {variable!r}; choose one of {file.listing()}"
            )
    elif name := file.find("kspace"):
        return name
    named, companions = set(file.nested("kspace")), set(file.nested(*_COMPANIONS))
    found = [n for n in names if n in named] or [n for n in names if n not in companions]
    if len(found) > 1:
        found = file.of_kind("c", found)
    if len(found) != 1:
        raise InputError(
            f"{file.path.name} has no one array named 'kspace'; it holds {file.listing()}: "
            "choose with --variable"
        )
    return found[0]


def _trajectory(file: ArrayFile, options: ReadOptions) -> tuple[np.ndarray | None, str | None]:
    source = file if options.trajectory is None else open_arrays(options.trajectory)
    points = _whole(file, "traj") if source is file else source.only("traj", "trajectory").whole()
    stated = "cycles/fov" if source.format == BART else _text(source, "traj_units")
    return points, options.trajectory_units or stated


def _stated_axes(
    file: ArrayFile, name: str, kspace: Stored, cartesian: bool, header: Header | None
) -> str | None:
    """The order of the axes, if this kind of file prescribes one."""
    if header is not None:
        return _FASTMRI.get(len(kspace.shape)) if len(header.echo_times or ()) < 2 else None
    is_ours = file.format == "NumPy .npz" or (file.format == "HDF5" and file.find("te"))
    if is_ours and name.rpartition("/")[2] == "kspace":
        return usual_axes(len(kspace.shape), cartesian=cartesian)
    return None


def _likely_axes(
    shape: tuple[int, ...], cartesian: bool, header: Header | None, echoes: int
) -> str:
    """The usual order that fits the sizes, if they leave no doubt. Else the array is refused."""
    candidates = [usual_axes(len(shape), cartesian=cartesian)] if header is None else []
    if len(shape) == 5:  # without a header, the third axis could be kx, x or slice
        candidates = [] if header is None else [*_FASTMRI_ECHOES]
    for axes in filter(None, candidates):
        sizes = dict(zip(axes.split(","), shape, strict=True))
        encoded = [size for name, size in sizes.items() if name not in ("echo", "coil", "slice")]
        if shape.count(echoes) == 1 and sizes["echo"] == echoes and sizes["coil"] < min(encoded):
            return axes
    raise unknown_order(shape)


def _geometry(file: ArrayFile, scan: Scan, header: Header | None, axes: str) -> Geometry:
    if header is not None and axes.replace(" ", "").endswith("kx,ky") and "kz" not in axes:
        return _fastmri_geometry(scan, header)
    affine = _whole(file, "affine")
    if affine is None:
        return scan.geometry
    is_valid = affine.shape == (4, 4) and affine.dtype.kind in "iuf" and np.isfinite(affine).all()
    if not is_valid or np.linalg.matrix_rank(affine[:3, :3].astype(float)) < 3:
        raise InputError(
            f"'affine' in {file.path.name} must be an invertible 4×4 matrix; correct it"
        )
    x, y, z = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    return replace(scan.geometry, affine=affine.astype(float), voxel_size=(x, y, z))


def _fastmri_geometry(scan: Scan, header: Header) -> Geometry:
    if not header.encodings:
        return scan.geometry
    encoding = header.encodings[0]
    y, z = (encoding.view(axis, size, interpolate=False) for axis, size in enumerate(scan.matrix))
    stack = (encoding.recon_fov[2], y.spacing, z.spacing)
    first, second, third = (stack[axis] for axis in scan.geometry.axes)
    return replace(
        scan.geometry,
        cropped=None if (y.kept, z.kept) == scan.matrix else (y.kept, z.kept),
        voxel_size=(first, second, third) if encoding.in_millimetres else None,
    )
