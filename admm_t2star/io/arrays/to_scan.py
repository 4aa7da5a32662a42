"""A `Scan` from a k-space array, in memory or in a file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from admm_t2star.checks.kspace import check_round_off
from admm_t2star.data import limits
from admm_t2star.data.blocks import DivisiblePass
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Geometry, Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust import finished, masked, with_maps, with_maps_file
from admm_t2star.io.arrays.acquired_samples import ArraySamples
from admm_t2star.io.arrays.axes import Layout, named, unknown_order, usual_axes
from admm_t2star.io.faults import finite_samples
from admm_t2star.io.formats.lazy_array import Stored, in_memory, matching_order, numeric
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.text.echo_times import checked_echo_times
from admm_t2star.io.trajectory_units import in_cycles_per_voxel, not_planar, round_off


class NotFinite(InputError):
    """Some samples are NaN or infinite, and no mask leaves them out."""


@dataclass(frozen=True, kw_only=True)
class ArrayInput:
    """A k-space array with all that goes with it, from whichever source."""

    kspace: Stored
    axes: str
    echo_times: Sequence[float] | np.ndarray | None
    echo_times_source: str = "--te"
    maps: Stored | None = None
    mask: np.ndarray | None = None
    noise: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    trajectory_units: str | None = None
    matrix: tuple[int, int] | None = None


def scan_from_array(
    kspace: np.ndarray,
    echo_times: Sequence[float] | np.ndarray | None,
    *,
    maps: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    trajectory: np.ndarray | None = None,
    trajectory_units: str | None = None,
    matrix: tuple[int, int] | None = None,
    voxel_size: tuple[float, float, float] | None = None,
    axes: str | None = None,
    first_echoes: int | None = None,
    field_strength: float | None = None,
) -> Scan:
    """Describe arrays in memory as a scan. They are never changed.

    Args:
        kspace: Complex `(echo, coil, ky, kz)` or `(echo, coil, kx, ky, kz)`, centred at N//2; with
            a trajectory `(echo, coil, sample)` or `(echo, coil, spoke, sample)`.
        echo_times: Seconds, in any order.
        maps: Coil sensitivities, with the axes of `kspace` but no echo axis.
        mask: `(echo, ky, kz)` or `(ky, kz)`; samples outside it count as not acquired.
        noise: `(coil, n)` noise-only samples at the noise level of `kspace`.
        trajectory: `([echo,] [spoke,] sample, 2)`.
        trajectory_units: "cycles/fov", "cycles/voxel" or "radians/voxel".
        matrix: Image size for a trajectory.
        voxel_size: Millimetres along the axes of the maps.
        axes: The names of the axes of `kspace`, if they are in another order.
        first_echoes: Use only this many of the earliest echoes.
        field_strength: Tesla.
    """
    stored = in_memory(kspace)
    order = axes or usual_axes(len(stored.shape), cartesian=trajectory is None)
    if order is None:
        raise unknown_order(stored.shape)
    given = ArrayInput(
        kspace=stored,
        axes=order,
        echo_times=echo_times,
        echo_times_source="echo_times",
        maps=None if maps is None else in_memory(maps),
        mask=None if mask is None else numeric(in_memory(mask), "the sampling mask").whole(),
        noise=None if noise is None else np.asarray(noise),
        trajectory=None if trajectory is None else np.asarray(trajectory),
        trajectory_units=trajectory_units,
        matrix=matrix,
    )
    options = ReadOptions(
        axes=axes,
        first_echoes=first_echoes,
        field_strength=field_strength,
        voxel_size=voxel_size,
        trajectory_units=trajectory_units,
        matrix=matrix,
    )
    findings = Findings()
    return finished(array_scan(given, options, findings), options, findings)


def array_scan(given: ArrayInput, options: ReadOptions, findings: Findings) -> Scan:
    """The scan with its echoes still in the order of the array."""
    cartesian = given.trajectory is None
    kspace, layout = named(numeric(given.kspace, "the k-space"), given.axes, cartesian=cartesian)
    if kspace.dtype.kind != "c":
        raise InputError(
            f"the k-space is {kspace.dtype.name}, not complex; save it as real + 1j * imaginary"
        )
    if cartesian:
        options.refuse("trajectory_units", "matrix", because="there is no trajectory")
    if not {"kx", "echo"} <= set(layout.names):
        options.refuse("bipolar", because="the array has no axes named kx (the readout) and echo")
    times = None
    if given.echo_times is not None:
        echoes = dict(zip(layout.names, kspace.shape, strict=True)).get("echo", 1)
        times = checked_echo_times(given.echo_times, echoes, given.echo_times_source)
    samples = ArraySamples(kspace, layout, findings, bipolar=options.bipolar)
    if cartesian and given.mask is None:
        check_round_off(samples.first_echo_energy, findings)
    scan = Scan(
        echo_times=times,
        coils=samples.coils,
        slices=samples.slices,
        matrix=(samples.mask.shape[1], samples.mask.shape[2]),
        mask=samples.mask | samples.not_finite,
        blocks=DivisiblePass(samples.parts),
        readout_axis=layout.plane.index("kx") if "kx" in layout.plane else None,
        is_3d=layout.is_3d,
        clipped=samples.clipped if cartesian else None,
        coverage=samples.coverage,
        noise=None if given.noise is None else _noise(given.noise, samples.coils),
        geometry=Geometry(axes=layout.written_axes),
    )
    sampled_axes = [name for name in layout.names if name in samples.sizes]
    if given.trajectory is not None:
        points = _points(given.trajectory, samples.sizes, sampled_axes)
        points, matrix = in_cycles_per_voxel(points, given.trajectory_units, given.matrix, findings)
        mask = scan.mask.reshape(scan.echoes, -1)
        scan = replace(scan, trajectory=points, matrix=matrix, mask=mask)
    scan = masked(scan, given.mask, samples.sizes, sampled_axes)
    if (scan.mask.ravel() & samples.not_finite.ravel()).any():
        raise NotFinite(
            "there are NaN or infinite values in the k-space data; export again, with zeros where "
            "nothing was measured, or leave those places out with --mask"
        )
    if options.maps is not None:
        return with_maps_file(scan, options.maps, findings, _map_axes(layout))
    return scan if given.maps is None else with_maps(scan, given.maps, _map_axes(layout))


def _map_axes(layout: Layout) -> list[str]:
    """The axes of the k-space without the echoes, as image axes."""
    roles = {"coil": ["coil"], layout.stack: ["slice"]}
    if "sample" in layout.plane:
        roles["sample"] = ["y", "z"]
    else:
        roles |= {layout.plane[0]: ["y"], layout.plane[1]: ["z"]}
    return [role for name in layout.names for role in roles.get(name, [])]


def _noise(noise: np.ndarray, coils: int) -> np.ndarray:
    noise = np.atleast_2d(numeric(in_memory(noise), "the noise").whole().squeeze())
    if noise.ndim != 2 or coils not in noise.shape:
        raise InputError(f"the noise has shape {noise.shape}; give it as ({coils} coils, samples)")
    noise = noise if len(noise) == coils else noise.T
    return finite_samples(noise[:, : limits.MAX_NOISE_SAMPLES], "the noise")


def _points(trajectory: np.ndarray, sizes: dict[str, int], like: list[str]) -> np.ndarray:
    """A trajectory as `(echo, spoke × sample, 2)`, with its coordinates given first or last."""
    points = numeric(in_memory(trajectory), "the trajectory").whole().squeeze()
    if points.imag.any():
        raise InputError("the trajectory is complex; give its coordinates along an axis of size 2")
    shared = [name for name in like if name != "echo"]
    for axis in (-1, 0)[: points.ndim]:
        moved = np.moveaxis(points.real, axis, -1)
        order = matching_order(moved.shape[:-1], sizes, [like, shared])
        if order is not None and moved.shape[-1] in (2, 3):
            break
    else:
        raise InputError(
            f"the trajectory has shape {points.shape} but the k-space needs "
            f"{(*(sizes[name] for name in shared), 2)}, with or without the echo axis"
        )
    if (np.abs(moved[..., 2:]) > round_off(moved)).any():
        raise not_planar()
    moved = moved[..., :2].transpose([*(order.index(name) for name in sizes if name in order), -1])
    moved = moved.reshape(sizes["echo"] if "echo" in order else 1, -1, 2)
    return np.broadcast_to(moved, (sizes["echo"], *moved.shape[1:]))
