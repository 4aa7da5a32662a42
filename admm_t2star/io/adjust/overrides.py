"""Sorts the echoes, and applies the options that mean the same for every format."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from admm_t2star.checks.kspace import check_last_echo
from admm_t2star.data.blocks import Pass, changed
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust.sampling_mask import restricted
from admm_t2star.io.options import ReadOptions, checked_voxel_size
from admm_t2star.io.text.field_strength import chosen_frequency


def finished(scan: Scan, options: ReadOptions, findings: Findings) -> Scan:
    """Sort the echoes, apply the options that all formats share, and attach the findings."""
    scan = _sorted_by_echo_time(scan)
    if options.first_echoes is not None:
        scan = _first_echoes(scan, options.first_echoes)
    geometry = scan.geometry
    if options.echo_times is not None and (np.diff(options.echo_times) < 0).any():
        findings.warn(
            "echoes-reordered",
            "the echo times of --te do not ascend, so the echoes were reordered",
            "check that no comma was meant as a decimal mark",
        )
    if options.voxel_size is not None:
        size = checked_voxel_size(options.voxel_size)
        geometry = replace(geometry, voxel_size=size)
        if geometry.affine is not None:
            geometry = replace(geometry, affine=_rescaled(scan, geometry.affine, size))
    if empty := [str(echo + 1) for echo, mask in enumerate(scan.mask) if not mask.any()]:
        raise InputError(
            f"echo {', '.join(empty)} has no samples; remove it, or check --mask and --axes"
        )
    if scan.echo_times is not None:
        check_last_echo(scan.echo_times, findings)
    frequency = chosen_frequency(scan.frequency, options.field_strength, findings)
    scan = replace(scan, geometry=geometry, frequency=frequency)
    return replace(scan, overrides=options.given(), findings=tuple(findings))


def _sorted_by_echo_time(scan: Scan) -> Scan:
    if scan.echo_times is None or (np.diff(scan.echo_times) > 0).all():
        return scan
    order = np.argsort(scan.echo_times)
    rank, per_echo = np.argsort(order), scan.mask[0].size

    def moved(positions: np.ndarray, to_echo: np.ndarray) -> np.ndarray:
        echo, position = np.divmod(positions, per_echo)
        return to_echo[echo] * per_echo + position

    blocks = changed(
        scan.blocks,
        lambda block: replace(block, positions=moved(block.positions, rank)),
        origin=lambda positions: moved(positions, order),
    )
    return _with_echoes(scan, order, blocks)


def _first_echoes(scan: Scan, count: int) -> Scan:
    if not isinstance(count, Integral) or not 2 <= count <= scan.echoes:
        raise InputError(
            f"--first-echoes is {count}, and the scan has {scan.echoes}; "
            "give a whole number from 2 up to that"
        )
    keep = scan.mask.copy()
    keep[count:] = False
    return _with_echoes(scan, slice(count), restricted(scan, keep).blocks)


def _with_echoes(scan: Scan, echoes: np.ndarray | slice, blocks: Pass) -> Scan:
    """The scan of these echoes, in this order, whose samples are in `blocks`."""
    times = None if scan.echo_times is None else scan.echo_times[echoes]
    points = None if scan.trajectory is None else scan.trajectory[echoes]
    return replace(scan, echo_times=times, mask=scan.mask[echoes], trajectory=points, blocks=blocks)


def _rescaled(scan: Scan, affine: np.ndarray, size: tuple[float, float, float]) -> np.ndarray:
    """`affine` with voxels of another size, but the same directions and the same centre."""
    centre = np.array(scan.written_shape) // 2
    result = affine.copy()
    result[:3, :3] *= size / np.linalg.norm(affine[:3, :3], axis=0)
    result[:3, 3] += (affine[:3, :3] - result[:3, :3]) @ centre
    return result
